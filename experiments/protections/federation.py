"""The protections in `federation`."""

from experiments.protections.protection import Protection

RESTARTS = "tests/flower/test_restarts.py::test_"
SEALING = "tests/flower/test_nodes.py::test_"
PRIVATE_RUN = "tests/flower/test_privacy.py::test_"

PROTECTIONS = [
    Protection(
        "one ciphertext has one key",
        "federation/sealing.py",
        "if envelope.commitment != self.commitment(secret[:_KEY_BYTES]):",
        "if False:",
        SEALING + "an_altered_replayed_or_misdirected_envelope_does_not_open",
    ),
    Protection(
        "a receiver cannot forge a body",
        "federation/sealing.py",
        "if not hmac.compare_digest(secret[_KEY_BYTES:], hashlib.sha256(body).digest()):",
        "if False:",
        SEALING + "one_receiver_cannot_forge_a_body_for_another",
    ),
    Protection(
        "only listed clients get envelopes",
        "federation/sealing.py",
        "if kind == CLIENT and federation.admits(key) else",
        "if kind == CLIENT else",
        SEALING + "a_database_seals_nothing_for_the_coordinator_a_database_or_an_unlisted_client",
    ),
    Protection(
        "the guards outlast a restart",
        "federation/node_records.py",
        "if record != before:",
        "if False:",
        RESTARTS + "a_restarted_dealer_does_not_close_for_other_clients",
    ),
    Protection(
        "the field is fixed",
        "federation/sealing.py",
        "request.setup.prime != MERSENNE_31",
        "False",
        PRIVATE_RUN + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
]
