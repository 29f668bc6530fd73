"""The protections of tables that grow."""

from experiments.protections.protection import Protection

PROTOCOL = "tests/protocol/test_growth.py::test_"

PROTECTIONS = [
    Protection(
        "growth: a piece has only the next new rows",
        "protocol/roles/new_rows.py",
        "if not _are_next(batch.rows, before, after, loaded):",
        "if False:",
        PROTOCOL + "a_growth_overwrites_no_row",
    ),
    Protection(
        "growth: one that is committed is not done again",
        "protocol/roles/new_rows.py",
        "shares.check_current(context)",
        "pass",
        PROTOCOL + "a_growth_that_is_committed_is_not_done_again",
    ),
    Protection(
        "growth: no table shrinks",
        "protocol/roles/new_rows.py",
        "if any(new < old for old, new in zip(before.stage.rows, stage.rows, strict=True)):",
        "if False:",
        PROTOCOL + "a_growth_takes_no_row_away",
    ),
    Protection(
        "growth: a piece is not replayed",
        "protocol/roles/new_rows.py",
        "attempts.check(context.tag)",
        "pass",
        PROTOCOL + "a_replayed_piece_does_not_undo_a_later_growth",
    ),
    Protection(
        "growth: it counts only with all its rows",
        "protocol/extent.py",
        "if self.loaded != setup.rows - sum(self.held.rows):",
        "if False:",
        PROTOCOL + "a_growth_counts_only_when_all_its_rows_are_of_one_attempt",
    ),
    Protection(
        "growth: a database serves only at its own size",
        "protocol/roles/stored_shares.py",
        "if not (is_whole and self.store.extent().holds(context.setup)):",
        "if not is_whole:",
        PROTOCOL + "a_database_serves_only_at_the_size_that_it_holds",
    ),
    Protection(
        "growth: a database that lacks it takes no write",
        "protocol/roles/stored_shares.py",
        "if not self.store.extent().holds(context.setup):",
        "if False:",
        PROTOCOL + "a_database_that_lacks_a_growth_takes_no_write",
    ),
    Protection(
        "growth: a share is bound to its growth and its rows",
        "protocol/binding.py",
        "return stage, rows",
        "return ()",
        PROTOCOL + "a_new_rows_share_is_bound_to_its_growth_and_its_rows",
    ),
]
