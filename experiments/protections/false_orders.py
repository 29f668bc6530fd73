"""The protections against a coordinator that lies in its orders."""

from experiments.protections.protection import Protection

COPIES = "tests/protocol/test_noised_copies.py::test_"
SILENT = "tests/protocol/test_silent_refusals.py::test_"
CALLS = "tests/flower/test_false_calls.py::test_"
STATE = "tests/flower/test_silent_state.py::test_"
PINS = "tests/federation/test_pinned_transfer.py::test_"

PROTECTIONS = [
    Protection(
        "false orders: a team's noised closing is locked",
        "protocol/privacy/closing_lock.py",
        "    vectors.field.add_to(closing.main, _keystream(vectors, coefficients))\n",
        "",
        COPIES + "members_that_close_for_different_clients_give_no_copy",
    ),
    Protection(
        "false orders: a lock's key follows from the noise's seed",
        "protocol/privacy/closing_lock.py",
        '("lock", seed)',
        '("lock",)',
        COPIES + "only_the_majoritys_closing_is_unlocked",
    ),
    Protection(
        "false orders: a share of a lock's key must fit its hash",
        "protocol/privacy/closing_lock.py",
        "if digest(share) == own_hash:",
        "if True:",
        COPIES + "a_liars_share_of_the_key_is_outvoted",
    ),
    Protection(
        "false orders: a refused closing leaves no seed for other clients",
        "protocol/roles/dealer.py",
        "dealt.noise_cohort != cohort",
        "dealt.noise is None",
        COPIES + "a_refused_closing_does_not_fix_the_noise_of_other_clients",
    ),
    Protection(
        "false orders: rows are kept for one shape of the model",
        "protocol/roles/client_state.py",
        "{shape}/",
        "",
        SILENT + "a_smaller_model_in_the_same_round_does_not_show_who_has_a_high_row",
    ),
    Protection(
        "false orders: increments go with the rows that they are of",
        "protocol/roles/dp_client.py",
        "        self.state.done = None\n",
        "",
        SILENT + "rows_that_are_declared_again_do_not_show_that_there_are_more_of_them",
    ),
    Protection(
        "false orders: unusable rows stay with a client that has privacy",
        "protocol/roles/dp_client.py",
        "if not is_rising or (rows >= context.setup.rows).any():",
        "if False:",
        SILENT + "ids_that_a_false_layout_makes_unusable_do_not_show_in_a_write",
    ),
    Protection(
        "false orders: an update of the wrong size stays with a client that has privacy",
        "protocol/roles/dp_client.py",
        "if sizes and sizes != [part.size for part in values]:",
        "if False:",
        SILENT + "an_update_that_a_false_layout_makes_too_short_does_not_show",
    ),
    Protection(
        "false orders: a held array never takes a shared one's place",
        "flower/node/handler_messages.py",
        "from_record(private) | model.arrays",
        "model.arrays | from_record(private)",
        CALLS + "a_private_array_that_is_then_called_shared_does_not_leave",
    ),
    Protection(
        "false orders: a handler adds no private array",
        "flower/node/worker.py",
        " and name in held:",
        ":",
        CALLS + "which_private_arrays_a_client_holds_does_not_show_that_its_handler_failed",
    ),
    Protection(
        "false orders: a client keeps to the pinned transfer",
        "flower/node/mod.py",
        "pinned.check_request(call.request, call.handler_settings.layout)",
        "pass",
        PINS + "clients_refuse_a_coordinator_whose_file_has_no_pin",
    ),
    Protection(
        "false orders: a grown array is read whatever a client holds",
        "flower/node/private_growth.py",
        "if name not in private or name not in initial:",
        "if initial[name].shape[0] <= private[name].shape[0]:",
        CALLS + "a_malformed_grown_array_fails_however_many_rows_a_client_has",
    ),
    Protection(
        "false orders: a private array is kept with its true shape",
        "flower/node/worker.py",
        "_truly_described(initial)",
        "initial",
        STATE + "a_false_shape_of_a_private_array_does_not_show_whose_handler_replaced_it",
    ),
    Protection(
        "false orders: a held array that cannot grow causes no refusal",
        "flower/node/private_growth.py",
        "suppress(TypeError, ValueError)",
        "suppress()",
        STATE + "a_false_growth_does_not_show_whose_handler_replaced_a_private_array",
    ),
    Protection(
        "false orders: a failed declaration leaves no earlier one to undo",
        "flower/node/worker.py",
        'memory(self._context).pop("declared", None)',
        "pass",
        STATE + "going_back_a_round_does_not_show_whose_rows_function_failed",
    ),
    Protection(
        "false orders: a handler that exits counts as one that fails",
        "flower/node/app_state.py",
        "except (Exception, SystemExit) as error:",
        "except Exception as error:",
        STATE + "a_handler_that_exits_does_not_show",
    ),
]
