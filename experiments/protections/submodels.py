"""The protections in `submodels`."""

from experiments.protections.protection import Protection

NAMES = "tests/submodels/test_names.py::test_"
NUMBERS = "tests/submodels/test_privacy_numbers.py::test_"

PROTECTIONS = [
    Protection(
        "a private array is not shared under a wrapper's name",
        "submodels/named_settings.py",
        "elif exposed:",
        "elif False:",
        NAMES + "a_private_array_under_another_name_is_refused_and_the_remedy_works",
    ),
    Protection(
        "a private array is not shared under a number",
        "submodels/names.py",
        "if extra[name] == shape]",
        "if False]",
        NAMES + "a_private_array_under_another_name_is_refused_and_the_remedy_works",
    ),
    Protection(
        "a private array is not shared under a tied name",
        "submodels/names.py",
        "self._aliases[array_name] += absent",
        "pass",
        NAMES + "a_private_array_is_not_shared_under_a_name_that_is_tied_to_it",
    ),
    Protection(
        "a padding row gets no vote",
        "submodels/declared_rows.py",
        "ids[np.flatnonzero(ids != table.padding)]",
        "ids",
        NUMBERS + "a_vote_is_within_one_of_the_vote_with_no_data",
    ),
    Protection(
        "a client that names no row casts no vote",
        "submodels/declared_rows.py",
        "if wanted is not None and not any(ids.size for ids in named):",
        "if False:",
        NUMBERS + "a_vote_is_within_one_of_the_vote_with_no_data",
    ),
    Protection(
        "the warning of coarse steps counts the values",
        "submodels/noise_scales.py",
        "return share <= _ROUNDING_SHARE",
        "return True",
        NUMBERS + "a_short_step_arrives_whole_or_the_run_names_bits_that_work",
    ),
]
