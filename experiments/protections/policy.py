"""The protections of `flwr-fsl client` where it has a federation file."""

from experiments.protections.protection import Protection

GATE = "tests/flower/test_guarded_gate.py::test_"
BUILT_IN = "tests/experiment/test_operators_settings.py::test_"

PROTECTIONS = [
    Protection(
        "policy: a handler is called only if it is allowed",
        "flower/client/guarded_gate.py",
        "if not is_usual and not self._policy.allows(name):",
        "if False:",
        GATE + "no_handler_replies_in_the_clear",
    ),
    Protection(
        "policy: no plain train or evaluate message is answered",
        "flower/client/guarded_gate.py",
        "        if is_usual:\n",
        "        if False:\n",
        GATE + "no_handler_replies_in_the_clear",
    ),
    Protection(
        "policy: an app without the mod sends nothing",
        "flower/client/guarded_gate.py",
        "if error_replies.tells_of_no_handler(apps_reply, message):",
        "if True:",
        GATE + "an_app_without_the_mod_does_not_show_whether_it_failed",
    ),
    Protection(
        "policy: a mod outside ours adds nothing",
        "flower/node/witness.py",
        "copy.deepcopy(reply)",
        "reply",
        GATE + "a_mod_outside_ours_adds_nothing_to_a_reply",
    ),
    Protection(
        "policy: the mod's problems lose their texts",
        "flower/client/guarded_gate.py",
        "return error_replies.with_kinds_only(reply, message)",
        "return reply",
        GATE + "the_text_of_a_handlers_error_stays_with_its_client",
    ),
    Protection(
        "policy: with privacy, evaluation must be allowed",
        "flower/client/guarded_gate.py",
        "            self._check_evaluation(call)\n",
        "",
        GATE + "with_privacy_evaluation_must_be_allowed",
    ),
    Protection(
        "policy: a run sets only opened keys",
        "flower/node/policy.py",
        "claimed.items() if self.opens(key)}",
        "claimed.items()}",
        GATE + "a_database_gets_its_operators_config_whatever_the_run_claims",
    ),
    Protection(
        "policy: a run with other values is refused",
        "flower/client/guarded_gate.py",
        "self._policy.check_run_config(claimed)",
        "pass",
        GATE + "a_run_with_other_values_is_refused_by_their_keys",
    ),
    Protection(
        "policy: the built-in app takes no path from a config",
        "experiment/operators_settings.py",
        '    config["settings"] = msgspec.json.encode(settings).decode()\n',
        "",
        BUILT_IN + "a_client_reads_no_file_that_a_message_names[config-True]",
    ),
    Protection(
        "policy: the built-in app takes no path from a further record",
        "experiment/operators_settings.py",
        "del message.content[name]",
        "pass",
        BUILT_IN + "a_client_reads_no_file_that_a_message_names[record-True]",
    ),
    Protection(
        "policy: the built-in app refuses other settings",
        "experiment/operators_settings.py",
        "        _check_alike(settings, sent)\n",
        "",
        BUILT_IN + "a_run_with_other_settings_stops_and_names_them[seed=3]",
    ),
    Protection(
        "policy: a federation file brings the policy",
        "cli/client.py",
        "return GuardedGate(app, policy)",
        "return Gate(app, run_config)",
        "tests/cli/test_client_policy.py::test_only_a_federation_file_brings_the_policy",
    ),
]
