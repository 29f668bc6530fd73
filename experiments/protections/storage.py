"""The protections in `storage`."""

from experiments.protections.protection import Protection

STORAGE = "tests/storage/test_storage.py::test_"

PROTECTIONS = [
    Protection(
        "a second first sharing is not mixed with the first",
        "storage/shares.py",
        "state.whole = state.applied = None",
        "pass",
        STORAGE + "a_first_sharing_that_crashes_in_its_second_attempt_resumes_right",
    ),
]
