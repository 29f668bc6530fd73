"""The protections in `storage`."""

from experiments.protections.protection import Protection

STORAGE = "tests/storage/test_storage.py::test_"
ONLY_COPIES = "tests/storage/test_only_copies.py::test_"

PROTECTIONS = [
    Protection(
        "a second first sharing is not mixed with the first",
        "storage/shares.py",
        "state.whole = None\n            state.applied = None",
        "pass",
        STORAGE + "a_first_sharing_that_crashes_in_its_second_attempt_resumes_right",
    ),
    Protection(
        "the only copy of an export's ids is kept",
        "storage/files.py",
        "if path.exists() and path.read_bytes() != data:",
        "if False:",
        ONLY_COPIES + "an_export_keeps_the_ids_of_an_earlier_one",
    ),
    Protection(
        "the only copy of a damaged store's pages is kept",
        "storage/sqlite_file.py",
        "if rollback.exists() and rollback.stat().st_size > 0:",
        "if False:",
        ONLY_COPIES + "a_damaged_store_keeps_its_rollback_journal",
    ),
    Protection(
        "the only copy of a data file is kept from a report",
        "cli/report.py",
        "if table.exists() and not _is_from_a_report(table):",
        "if False:",
        ONLY_COPIES + "a_report_does_not_overwrite_the_runs_data",
    ),
]
