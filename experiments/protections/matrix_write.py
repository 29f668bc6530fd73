"""The protections of the matrix write of own rows."""

from experiments.protections.protection import Protection

WRITE = "protocol/transfers/matrix_write.py"
AUDIT = "tests/audit/test_matrices.py::test_one_database_and_the_routers_learn_only_the_sum"
RUNS = "tests/protocol/test_matrix_write.py::test_"
VIEWS = "tests/protocol/test_matrix_views.py::test_"
VIEW = VIEWS + "one_databases_view_of_four_attempts_does_not_depend_on_the_rows"
FALSE_WRITERS = RUNS + "no_party_takes_a_plan_with_false_writers"

PROTECTIONS = [
    Protection(
        "a matrix write's subsets are fresh",
        WRITE,
        "subset_seed = random.seed()",
        "subset_seed = bytes(32)",
        VIEW,
    ),
    Protection(
        "a matrix write's parts are fresh",
        WRITE,
        "part_seed = random.seed()",
        "part_seed = bytes(32)",
        VIEW,
    ),
    Protection(
        "each table of a matrix write has its own parts",
        WRITE,
        "return Keystream(seed).symbols(self._field, self._part_symbols)",
        "return np.resize(Keystream(seed).symbols(self._field, 96 * 8), self._part_symbols)",
        VIEWS + "no_subset_or_part_serves_two_tables_or_attempts",
    ),
    Protection(
        "matrix writers with the same subsets share a random mask",
        WRITE,
        "subset_masks = [random.seed(), random.seed()]",
        "subset_masks = [bytes(32), bytes(32)]",
        AUDIT,
    ),
    Protection(
        "matrix writers with the same parts share a random mask",
        WRITE,
        "part_masks = [random.seed(), random.seed()]",
        "part_masks = [bytes(32), bytes(32)]",
        AUDIT,
    ),
    Protection(
        "the matrix writers' masks are made by all the clients of the sum",
        WRITE,
        "share = self._product(context, place, clients, seeds)",
        "share = self._product(context, place, clients, seeds)\n        seeds = seeds[:1]",
        VIEWS + "they_do_not_if_one_writer_closes_for_other_clients",
    ),
    Protection(
        "a void matrix write is noise",
        WRITE,
        "            if values is None:\n",
        "            if False:\n",
        "tests/protocol/test_own_rows.py::test_a_void_write_is_noise_at_every_row",
    ),
    Protection(
        "no database has two places in a matrix write",
        "protocol/transfers/own_rows.py",
        " or len(set(members)) < len(members)",
        "",
        FALSE_WRITERS,
    ),
    Protection(
        "the dealers are among the matrix writers",
        "protocol/transfers/own_rows.py",
        "if plan.writers[: len(plan.dealers)] != plan.dealers:",
        "if False:",
        FALSE_WRITERS,
    ),
    Protection(
        "matrix writers are whole teams",
        "protocol/roles/plan_check.py",
        "*plan.writers, ",
        "",
        FALSE_WRITERS,
    ),
    Protection(
        "the halves of a matrix write are bound to the writers' places",
        "protocol/binding.py",
        "else digest(plan)",
        "else digest(msgspec.structs.replace(plan, writers=()))",
        "tests/federation/test_writers_places.py"
        "::test_a_writer_that_is_told_of_another_write_opens_nothing",
    ),
    Protection(
        "a matrix writer or dealer collects no client twice",
        "protocol/roles/closer.py",
        "if len(set(clients)) < len(clients):",
        "if False:",
        RUNS + "a_writer_counts_no_client_twice",
    ),
    Protection(
        "a matrix writer or dealer closes for all whom it has collected",
        "protocol/roles/closer.py",
        "if not done.issubset(clients):",
        "if False:",
        RUNS + "a_writer_closes_for_all_the_clients_that_it_has_collected",
    ),
    Protection(
        "a database that has failed is no matrix writer in that round",
        "protocol/coordinator/attempt.py",
        "self.retries.failed_databases.update(failed)",
        "pass",
        RUNS + "a_database_that_fails_only_as_a_writer_is_not_one_again_in_that_round",
    ),
    Protection(
        "a database that has wasted paid answers is no further writer again",
        "protocol/coordinator/transfer_steps.py",
        "passed_over |= attempt.roster.wasted_answers",
        "pass",
        RUNS + "a_database_that_has_wasted_paid_answers_is_no_further_writer_again",
    ),
]
