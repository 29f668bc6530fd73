"""The protections in `submodels`."""

from experiments.protections.protection import Protection

NAMES = "tests/submodels/test_names.py::test_"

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
]
