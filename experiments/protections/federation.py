"""The protections in `federation`."""

from experiments.protections.protection import Protection

RESTARTS = "tests/flower/test_restarts.py::test_"
SEALING = "tests/flower/test_nodes.py::test_"
PRIVATE_RUN = "tests/flower/test_privacy.py::test_"
FORMER_KEYS = "tests/federation/test_former_keys.py::test_"
STAMPS = "tests/federation/test_stamps.py::test_"
SEALED_LAYOUT = "tests/federation/test_sealed_layout.py::test_"
ONLY_COPIES = "tests/storage/test_only_copies.py::test_"

PROTECTIONS = [
    Protection(
        "one ciphertext has one key",
        "federation/sealing.py",
        "if envelope.commitment != self.commitment(body_key):",
        "if False:",
        SEALING + "an_altered_replayed_or_misdirected_envelope_does_not_open",
    ),
    Protection(
        "a receiver cannot forge a body",
        "federation/sealing.py",
        "if not hmac.compare_digest(body_hash, hashlib.sha256(ciphertext).digest()):",
        "if False:",
        SEALING + "one_receiver_cannot_forge_a_body_for_another",
    ),
    Protection(
        "only listed clients get envelopes",
        "federation/sealing.py",
        "if role == CLIENT and self._federation.admits(key):",
        "if role == CLIENT:",
        SEALING + "a_database_seals_nothing_for_the_coordinator_a_database_or_an_unlisted_client",
    ),
    Protection(
        "the guards outlast a restart",
        "federation/node_records.py",
        "has_changed = record != before",
        "has_changed = False",
        RESTARTS + "a_restarted_dealer_does_not_close_for_other_clients",
    ),
    Protection(
        "the field is fixed",
        "federation/sealing.py",
        "request.setup.prime != MERSENNE_31",
        "False",
        PRIVATE_RUN + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
    Protection(
        "a replacement keeps the former keys",
        "cli/federation.py",
        "new.succeeding(old).save(",
        "new.save(",
        FORMER_KEYS + "a_stored_model_opens_after_any_replacements",
    ),
    Protection(
        "a former key gets no envelope",
        "federation/federation_file.py",
        "if self.was_database(client_key):",
        "if False:",
        FORMER_KEYS + "a_former_key_gets_no_envelope_and_sends_none",
    ),
    Protection(
        "a former key serves no other party",
        "federation/federation_file.py",
        "if other_parties.intersection(former):",
        "if False:",
        FORMER_KEYS + "a_former_key_cannot_serve_another_party",
    ),
    Protection(
        "shares are stamped against former keys",
        "federation/sealing.py",
        'stamp_for(self._federation) if receiver == OWNER else b""',
        'b""',
        FORMER_KEYS + "a_former_key_cannot_alter_a_model_that_was_sealed_after_its_time",
    ),
    Protection(
        "a stamp shuts out former keys",
        "federation/owner_mail.py",
        "if named_as_replaced(share, senders_keys):",
        "if False:",
        FORMER_KEYS + "a_former_key_cannot_alter_a_model_that_was_sealed_after_its_time",
    ),
    Protection(
        "former keys of different times do not add up",
        "federation/owner_mail.py",
        "opened = self._open_under(position, piece)",
        "opened = best + self._open_under(position, piece)",
        FORMER_KEYS + "keys_of_different_times_do_not_add_up",
    ),
    Protection(
        "the owner hears of a former key",
        "federation/sealed_model.py",
        "if mail.opened_by_former_key:",
        "if False:",
        FORMER_KEYS + "a_stored_model_opens_after_any_replacements",
    ),
    Protection(
        "a sealed model is held to the pinned code",
        "federation/sealed_model.py",
        "federation.check_stored(piece.setup.parameters)",
        "pass",
        FORMER_KEYS + "only_settings_that_a_stored_model_does_not_depend_on_may_change",
    ),
    Protection(
        "the only copy of a public key is kept",
        "federation/keys.py",
        "write_keeping_old(public_path,",
        "write_whole(public_path,",
        ONLY_COPIES + "keygen_keeps_a_public_key_whose_private_half_is_elsewhere",
    ),
    Protection(
        "the only copy of a sealed model is kept",
        "federation/sealed_model.py",
        "keep_aside(path)",
        "pass",
        ONLY_COPIES + "a_new_run_keeps_the_sealed_model_of_another",
    ),
    Protection(
        "the only copy of a real federation file is kept",
        "federation/run_folder.py",
        "if old.owner != new.owner or old.clients is not None:",
        "if False:",
        ONLY_COPIES + "a_simulation_keeps_a_real_federations_file",
    ),
    Protection(
        "the only copy of a simulation's old keys is kept",
        "federation/run_folder.py",
        "new = new.succeeding(old)",
        "pass",
        ONLY_COPIES + "a_simulation_that_has_lost_a_key_and_fails_leaves_its_model_readable",
    ),
    Protection(
        "a stamp cannot be taken off",
        "federation/sealing.py",
        'return bound + digest(("stamp", stamp))',
        "return bound",
        STAMPS + "a_stamp_cannot_be_taken_off",
    ),
    Protection(
        "stamps that clash stop the sealing",
        "flower/server/run.py",
        "checked_pieces(self._coordinator.export(), self.directory.database_key)",
        "self._coordinator.export()",
        STAMPS + "a_run_that_ends_amid_a_replacement_keeps_the_earlier_model",
    ),
    Protection(
        "a false stamp does not stop the sealing",
        "federation/stamps.py",
        "if objectors and usable < parameters.D + parameters.A:",
        "if objectors:",
        STAMPS + "a_databases_stamp_cannot_stop_the_sealing_if_it_may_be_a_liar",
    ),
    Protection(
        "stamps are held to the key that a node greeted with",
        "flower/server/directory.py",
        "key = None if node is None else self._greetings[node].key",
        "key = None",
        STAMPS + "a_retired_node_is_noticed_after_the_coordinator_got_the_new_file",
    ),
    Protection(
        "a sealed model's layout is authenticated",
        "federation/sealed_model.py",
        "if not growth.is_of_model(layout, first.setup) or "
        "growth.resized_tables(layout, first.setup):",
        "if False:",
        SEALED_LAYOUT + "an_edited_description_is_refused",
    ),
    Protection(
        "the only copy of a trained model is kept",
        "experiment/fsl_run.py",
        'Outputs(Path(self._settings.output_dir)).keep_model_aside("fsl")',
        "pass",
        ONLY_COPIES + "a_resume_that_finds_no_shares_keeps_the_trained_model",
    ),
]
