"""The protections in `protocol/coordinator`."""

from experiments.protections.protection import Protection

AUDIT = "tests/audit/test_audit.py::test_"
REPEATED = AUDIT + "a_repeated_write_singles_nobody_out"
REPEATS = "tests/protocol/test_repeats.py::test_"
STALLING = "tests/protocol/test_stalling.py::test_"
OWN = "tests/protocol/test_own_rows.py::test_"

PROTECTIONS = [
    Protection(
        "routed sums are remembered",
        "protocol/coordinator/masked_sum.py",
        "self.exposure.record(self._members)",
        "pass",
        REPEATED + "[Crash]",
    ),
    Protection(
        "a repeated sum has min_clients fewer",
        "protocol/coordinator/exposure.py",
        "if len(present) < len(block):",
        "if False:",
        REPEATED + "[Crash]",
    ),
    Protection(
        "a routed attempt is finished",
        "protocol/coordinator/retry_state.py",
        "FINISH_TRIES = 6",
        "FINISH_TRIES = 1",
        REPEATS + "a_routed_write_is_finished_and_not_started_again",
    ),
    Protection(
        "a read passes over those who refuse",
        "protocol/coordinator/reading.py",
        "            refused |= lost\n",
        '            roster.require([], 1, "willing")\n',
        STALLING + "a_liar_that_serves_nothing_and_drags_out_its_repairs_does_not_block_the_export",
    ),
    Protection(
        "repairs back off",
        "protocol/coordinator/backoff.py",
        "return round - streak.last_round < streak.wait",
        "return False",
        STALLING + "a_liar_is_repaired_ever_more_rarely_and_reported",
    ),
    Protection(
        "an accusation needs two clients",
        "protocol/coordinator/complaints.py",
        "                return True\n        return False",
        "                return True\n        return bool(spans)",
        STALLING + "one_client_gets_no_database_named_and_two_do",
    ),
    Protection(
        "a client sends all databases the same",
        "protocol/coordinator/well_formed.py",
        "sorted(sent) == sorted(due)",
        "True",
        STALLING + "a_faulty_client_is_left_out_and_reported",
    ),
    Protection(
        "own rows are read with all readers present",
        "protocol/coordinator/transfer_steps.py",
        "    if failed:",
        "    if False:",
        OWN + "a_reader_that_leaves_a_client_without_its_key_is_passed_over",
    ),
]
