"""The protections that only a model of several tables and arrays puts to the test."""

from experiments.protections.protection import Protection

ARRAYS = "tests/protocol/test_privacy_of_several_arrays.py::test_"
KEYS = "tests/protocol/test_fresh_keys.py::test_"
DRAW = "noise[alike] = discrete_gaussian(source, sigma, len(alike))"

PROTECTIONS = [
    Protection(
        "every array gets noise",
        "protocol/privacy/mechanism.py",
        DRAW,
        DRAW + "\n    for array, _ in arrays[1:]:\n        noise[array] = 0",
        ARRAYS + "every_array_gets_the_noise_of_its_own_precision",
    ),
    Protection(
        "an answer costs what its worst hidden array does",
        "protocol/messages/plans.py",
        "max(ratios)",
        "min(ratios)",
        ARRAYS + "an_answer_costs_what_its_worst_hidden_array_does",
    ),
    Protection(
        "a client pays for its vote",
        "protocol/roles/dp_client.py",
        "self._charge_budget(context, cost)",
        "self._charge_budget(context, cost if phase is Phase.WRITE else 0)",
        ARRAYS + "a_client_pays_for_every_vote",
    ),
    Protection(
        "a reader's key is fresh",
        "protocol/transfers/retrieval.py",
        "key = random.seed()",
        "key = bytes(32)",
        KEYS + "every_reader_has_a_new_key_in_every_attempt",
    ),
    Protection(
        "each row of each table has its own keystream",
        "coding/randomness.py",
        "counters[..., 1] = rows[:, None]\n    counters[..., 2] = stream",
        "pass",
        KEYS + "every_row_of_every_table_has_its_own_keystream",
    ),
    Protection(
        "each table's point functions have their own roots",
        "protocol/transfers/point_write.py",
        "digest((tag, segment))",
        "digest((tag, 0))",
        KEYS + "point_functions_have_new_roots_for_every_table_and_attempt",
    ),
]
