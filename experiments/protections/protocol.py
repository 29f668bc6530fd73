"""The protections in `protocol`."""

from experiments.protections.protection import Protection

AUDIT = "tests/audit/test_audit.py::test_"
EVENTFUL = AUDIT + "two_eventful_rounds_leak_nothing"
ONE_GROUP = AUDIT + "the_router_of_a_single_group_learns_nothing"
FRESH = AUDIT + "seeds_and_masks_are_fresh"
GUARDS = "tests/protocol/test_guards.py::test_"
ORDERS = "tests/federation/test_altered_orders.py::test_"
TOLD_APART = ORDERS + "parties_that_are_told_different_things_write_nothing"
NUMBERS = "tests/flower/test_numbers.py::test_"
SEALING = "tests/flower/test_nodes.py::test_"

PROTECTIONS = [
    Protection(
        "the code's noise has a secret seed",
        "protocol/vectors.py",
        "Keystream(random.seed()) if",
        "Keystream(bytes(32)) if",
        EVENTFUL,
    ),
    Protection(
        "a merged seed is secret",
        "protocol/vectors.py",
        "Blob(merged.to_bytes(SEED_BYTES))",
        'Blob(b"7" * SEED_BYTES)',
        ONE_GROUP,
    ),
    Protection(
        "seeded masks are not zero",
        "protocol/vectors.py",
        "return self._sample(Keystream(token.data))",
        "return self.zeros()",
        ONE_GROUP,
    ),
    Protection(
        "the tally is masked",
        "protocol/vectors.py",
        "source.symbols(tally.FIELD, self.tally_length)",
        "tally.FIELD.zeros(self.tally_length)",
        EVENTFUL,
    ),
    Protection(
        "the union's example counts are masked",
        "protocol/vectors.py",
        "source.symbols(tally.FIELD, self.tally_length)",
        "source.symbols(tally.FIELD, self.tally_length) * (self.tally_length > tally.SHORT)",
        FRESH,
    ),
    Protection(
        "a count that some client lacks is hidden",
        "protocol/tally.py",
        "random.symbols(FIELD, 2)",
        "0",
        GUARDS + "the_union_shows_no_example_count_unless_it_covers_every_client",
    ),
    Protection(
        "uniform weights send no count",
        "protocol/weighting.py",
        "return 0 if examples == 0 else 1",
        "return examples or 0",
        NUMBERS + "an_absent_clients_count_shows_in_the_totals_unless_weights_are_uniform",
    ),
    Protection(
        "a repair is bound to its target",
        "protocol/binding.py",
        """return target, readings[receiver].versions
            case EnvelopeKind.HELP, Carry(target, reading):
                return target, reading.versions""",
        """return readings[receiver].versions
            case EnvelopeKind.HELP, Carry(target, reading):
                return reading.versions""",
        ORDERS + "another_databases_shares_cannot_be_carried_to_this_one",
    ),
    Protection(
        "envelopes are bound to the plan",
        "protocol/binding.py",
        "else digest(plan)",
        'else b""',
        TOLD_APART,
    ),
    Protection(
        "envelopes are bound to the clients of the sum",
        "protocol/messages/plans.py",
        "hashlib.sha256(msgspec.msgpack.encode(groups))",
        "hashlib.sha256()",
        TOLD_APART,
    ),
    Protection(
        "envelopes are bound to their attempt",
        "protocol/binding.py",
        "digest((request.setup, task.tag))",
        "digest(request.setup)",
        SEALING + "an_altered_replayed_or_misdirected_envelope_does_not_open",
    ),
    Protection(
        "shares are bound to their commit under any tag",
        "protocol/binding.py",
        " and kind not in _SHARES",
        "",
        ORDERS + "old_shares_do_not_pass_for_new_ones_under_a_unions_tag",
    ),
    Protection(
        "a team outvotes its liars",
        "protocol/task_context.py",
        " if bodies.count(body) > self.parameters.A",
        "",
        "tests/protocol/test_faults.py::test_liars_change_nothing_and_are_named",
    ),
]
