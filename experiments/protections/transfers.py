"""The protections in `protocol/transfers` and `protocol/unions`."""

from experiments.protections.protection import Protection

AUDIT = "tests/audit/test_audit.py::test_"
UNION = AUDIT + "the_union_hides_who_needs_a_row"
OWN = "tests/protocol/test_own_rows.py::test_"
VIEW = OWN + "one_dealers_view_does_not_depend_on_the_rows"
LARGE = "tests/protocol/test_large_rounds.py::test_"
PRIVACY = "tests/protocol/test_privacy.py::test_"

PROTECTIONS = [
    Protection(
        "a dealer serves only the plan's products",
        "protocol/transfers/row_products.py",
        " or Blob(digest(products)) != totals.products_digest",
        "",
        "tests/protocol/test_row_products.py::test_a_dealer_refuses_other_products_than_the_plans",
    ),
    Protection(
        "a client refuses no fetched count",
        "protocol/weighting.py",
        "np.where(fetched == 0, multipliers, fetched)",
        "fetched",
        "tests/protocol/test_row_products.py"
        "::test_a_dealer_that_lies_about_a_count_learns_nothing_from_who_answers",
    ),
    Protection(
        "every piece is fetched from the ciphertexts that were checked",
        "protocol/coordinator/transfer_steps.py",
        "attempt.mail.move(EnvelopeKind.CIPHER, self._ciphertexts)",
        "self._ciphertexts = attempt.mail",
        "tests/protocol/test_replaced_ciphertexts.py"
        "::test_a_liar_that_replaces_its_ciphertext_between_pieces_changes_nothing",
    ),
    Protection(
        "each row has its own multiplier",
        "protocol/unions/multipliers.py",
        "nonzero_at(factor.data, self.field, rows)",
        "nonzero_at(factor.data, self.field, rows * 0)",
        UNION,
    ),
    Protection(
        "a query's subsets are random",
        "protocol/transfers/retrieval.py",
        "subset_seed = random.seed()",
        "subset_seed = bytes(32)",
        VIEW,
    ),
    Protection(
        "the point functions' seeds are random",
        "protocol/transfers/point_write.py",
        "seeds = (random.seed(), random.seed())",
        'seeds = (bytes(32), b"1" * 32)',
        VIEW,
    ),
    Protection(
        "a dealer's share is padded",
        "protocol/transfers/own_rows.py",
        "if database_index(context.address) in self._plan.dealers[0]:",
        "if False:",
        OWN + "the_router_alone_cannot_add_the_dealers_shares_up",
    ),
    Protection(
        "a client does not name a reader for its own row",
        "protocol/transfers/retrieval.py",
        "planes, _ = union.decode(decoders, answers)",
        "planes, liars = union.decode(decoders, answers)\n"
        "            context.outvoted |= {self._readers[position] for position in liars}",
        OWN + "a_liar_learns_nothing_from_how_clients_react",
    ),
    Protection(
        "a void write of own rows is noise",
        "protocol/transfers/point_write.py",
        "seeds = (seeds[0], random.seed())",
        "pass",
        OWN + "a_void_write_is_noise_at_every_row",
    ),
    Protection(
        "a sketch's rows have random factors",
        "protocol/unions/sparse.py",
        "Keystream(random.seed()).symbols(sketch.FIELD, len(rows))",
        "sketch.FIELD.zeros(len(rows)) + 1",
        LARGE + "the_summed_sketch_is_uniform_however_many_need_a_row",
    ),
    Protection(
        "a client with privacy does not fail over its own row",
        "protocol/transfers/retrieval.py",
        "raise RowsRefusalError(",
        "raise RefusalError(",
        PRIVACY + "a_spoilt_row_and_a_withheld_key_do_not_show_whose_row_it_is",
    ),
    Protection(
        "own rows need J = 1",
        "protocol/transfers/own_rows.py",
        "parameters.J == 1 and ",
        "",
        OWN + "nodes_refuse_own_rows_where_two_dealers_are_too_few",
    ),
]
