"""The protections in `flower`."""

from experiments.protections.protection import Protection

SEALING = "tests/flower/test_nodes.py::test_"
WITH_PRIVACY = "tests/flower/test_privacy.py::test_"
MOVES = "tests/flower/test_moved_records.py::test_"
EARLIER = "tests/flower/test_earlier_private_arrays.py::test_"

PROTECTIONS = [
    Protection(
        "with privacy, an empty state is stored like any other",
        "flower/node/app_state.py",
        "notes = setup.parameters.privacy is None",
        "notes = True",
        "tests/flower/test_earlier_private_arrays.py"
        "::test_with_privacy_the_notice_does_not_show_what_the_app_saved",
    ),
    Protection(
        "each simulated client has a key of its own",
        "federation/keys.py",
        'f"flwr-fsl numbered key {number}"',
        '"flwr-fsl numbered key"',
        "tests/flower/test_foreseen_greetings.py"
        "::test_each_simulated_client_has_a_lasting_key_of_its_own",
    ),
    Protection(
        "nodes hold the coordinator to the pinned parameters",
        "flower/node/identity.py",
        "federation.check(run_settings.parameters)",
        "pass",
        SEALING + "a_coordinator_cannot_weaken_a_parameter",
    ),
    Protection(
        "the rows are the model's",
        "flower/node/worker.py",
        "layout.segments != call.request.setup.segments",
        "layout is None",
        WITH_PRIVACY + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
    Protection(
        "an evaluation calls no train handler",
        "flower/node/worker.py",
        "if evaluates and not",
        "if False and not",
        WITH_PRIVACY + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
    Protection(
        "a budget outlasts the run",
        "flower/node/identity.py",
        "if not self.channel:",
        "if True:",
        WITH_PRIVACY + "the_federation_file_pins_privacy_and_a_new_run_gets_no_new_budget",
    ),
    Protection(
        "a budget follows its client to another state folder",
        "flower/node/identity.py",
        "spares=budgets_at_home",
        "spares=()",
        MOVES + "a_spent_budget_stays_spent_in_a_new_state_folder",
    ),
    Protection(
        "a budget follows its client to a new key with a restored folder",
        "flower/node/identity.py",
        "sorted({public, *former})",
        "[public]",
        MOVES + "a_restored_folder_and_a_new_key_give_no_budget_back",
    ),
    Protection(
        "two processes with one key take turns to pay",
        "federation/node_records.py",
        "locks.enter_context(_locked(spare))",
        "make_folder(spare.parent)",
        MOVES + "the_copy_in_the_home_is_locked_while_a_client_pays",
    ),
    Protection(
        "an old backup does not lower a count of format 1",
        "federation/node_records.py",
        "max(cost, self.payments.get(payment, cost))",
        "self.payments.get(payment, cost)",
        MOVES + "backups_of_a_count_of_format_1_count_as_the_latest",
    ),
    Protection(
        "a client whose example count is 0 casts no vote",
        "flower/node/worker.py",
        "if examples == 0:\n                return _no_rows()\n",
        "if False:\n                return _no_rows()\n",
        "tests/submodels/test_votes.py::test_no_examples_mean_no_vote_whatever_the_rows",
    ),
    Protection(
        "the attempts follow their client to another state folder",
        "flower/node/identity.py",
        "spares=(home / attempts_name,)",
        "spares=()",
        MOVES + "a_client_with_a_new_state_folder_does_not_answer_twice",
    ),
    Protection(
        "a payment that is not on disk is not remembered",
        "flower/node/role_state.py",
        "state.budget = earlier_budget",
        "pass",
        MOVES + "a_client_that_cannot_write_its_count_neither_answers_nor_pays",
    ),
    Protection(
        "a client says that it leaves saved private arrays unused",
        "flower/node/app_state.py",
        "elif unused:",
        "elif False:",
        EARLIER + "a_new_run_says_that_it_starts_afresh_and_keeps_the_files",
    ),
    Protection(
        "with privacy, a notice does not depend on what the app saved",
        "flower/node/app_state.py",
        "if self._request.setup.parameters.privacy:",
        "if False:",
        EARLIER + "with_privacy_the_notice_does_not_show_what_the_app_saved",
    ),
    Protection(
        "an earlier private array does not enter a shared one",
        "flower/node/app_state.py",
        "return set(record) == set(self._settings.layout.private)",
        "return True",
        EARLIER + "an_array_that_was_private_is_not_shared_with_its_trained_values",
    ),
    Protection(
        "a run from an older copy deletes no private arrays",
        "flower/node/private_state.py",
        "self._path(round).rename(aside / self._path(round).name)",
        "self._path(round).unlink()",
        EARLIER + "a_run_restored_from_an_older_copy_keeps_the_later_states",
    ),
]
