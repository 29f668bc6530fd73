"""The protections in differential privacy."""

from experiments.protections.protection import Protection

IN_SANDBOX = "tests/protocol/test_privacy.py::test_"
IN_FLOWER = "tests/flower/test_privacy.py::test_"

PROTECTIONS = [
    Protection(
        "a client with privacy hides that it has too many rows",
        "protocol/roles/dp_client.py",
        "            Batch(context.setup, rows)\n",
        "",
        IN_SANDBOX + "a_client_with_too_many_rows_answers_like_the_others",
    ),
    Protection(
        "a client with privacy hides a failed evaluation",
        "protocol/roles/dp_client.py",
        "def _score(",
        "def _unused(",
        IN_FLOWER + "a_failed_evaluation_stays_with_its_client",
    ),
    Protection(
        "an answer is clipped after rounding",
        "protocol/privacy/mechanism.py",
        "<= _JUST_BELOW_ONE:",
        ">= 0:",
        IN_SANDBOX + "an_answer_is_within_the_norms_after_rounding",
    ),
    Protection(
        "a vote has a norm of at most 1",
        "protocol/privacy/selection.py",
        "(len(voted) * len(own))",
        "len(own)",
        IN_SANDBOX + "a_vote_has_a_norm_of_just_below_one",
    ),
    Protection(
        "a client pays for every answer",
        "protocol/privacy/accounting.py",
        "self.spent += cost",
        "pass",
        IN_SANDBOX + "a_client_counts_every_answer_and_stops_whatever_the_coordinator_says",
    ),
    Protection(
        "a client with privacy joins no union",
        "protocol/roles/dp_client.py",
        "return phase is Phase.EVALUATE",
        "return True",
        IN_SANDBOX + "a_client_joins_no_union_and_no_weighing",
    ),
    Protection(
        "a client with privacy keeps its trouble to itself",
        "protocol/roles/dp_client.py",
        "        log.warning(",
        "        raise refusal\n        log.warning(",
        IN_FLOWER + "nothing_that_leaves_a_client_shows_its_data_or_its_trouble",
    ),
    Protection(
        "a free answer touches no data",
        "protocol/roles/dp_client.py",
        "            self._fill_free(context, plan, vectors, answer)\n",
        "            self.worker.own_rows()\n"
        "            self._fill_free(context, plan, vectors, answer)\n",
        "tests/protocol/test_budget.py::test_a_rehearsal_is_free_and_touches_no_clients_data",
    ),
]
