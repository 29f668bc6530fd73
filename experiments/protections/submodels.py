"""The protections in `submodels`."""

from experiments.protections.protection import Protection

NAMES = "tests/submodels/test_names.py::test_"
WRAPPED = "tests/submodels/test_wrapped_models.py::test_"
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
        "a resume does not share an array that is now private",
        "submodels/describe.py",
        "literal, _ = read(structure, matching)",
        "literal, _ = _layout(arrays, tables, (), precision, known, structure, matching)",
        WRAPPED + "a_run_that_shared_a_private_array_does_not_resume",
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
        "a pattern with one wrapper does not miss an array with two",
        "submodels/names.py",
        "shorter = possible_names(known_name)",
        "shorter = [unwrapped(known_name)]",
        NAMES + "a_pattern_that_knows_only_some_wrappers_is_refused",
    ),
    Protection(
        "a private array is not shared under another name and shape",
        "submodels/named_settings.py",
        "elif left_out and unexplained:",
        "elif False:",
        NAMES + "a_private_array_under_another_name_and_shape_is_refused",
    ),
    Protection(
        "a padding row is known under a wrapper's name",
        "submodels/describe.py",
        "padding_by_table[array_name] = padding",
        "pass",
        "tests/submodels/test_votes.py::test_a_padding_row_gets_no_vote_under_another_name",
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
        "if returned and not has_data and not _names_a_row(layout, returned, wanted):",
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
