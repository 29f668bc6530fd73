"""The protections in `protocol/roles`."""

from experiments.protections.protection import Protection

AUDIT = "tests/audit/test_audit.py::test_"
EVENTFUL = AUDIT + "two_eventful_rounds_leak_nothing"
ONE_GROUP = AUDIT + "the_router_of_a_single_group_learns_nothing"
REPEATED = AUDIT + "a_repeated_write_singles_nobody_out"
GUARDS = "tests/protocol/test_guards.py::test_"
ORDERS = "tests/federation/test_altered_orders.py::test_"
REPEATS = "tests/protocol/test_repeats.py::test_"
RESTARTS = "tests/flower/test_restarts.py::test_"
PRIVACY = "tests/protocol/test_privacy.py::test_"
SERVING = "tests/servers/test_training.py::test_"

PROTECTIONS = [
    Protection(
        "a group's sum is padded",
        "protocol/roles/members.py",
        "return vectors.expand(vectors.merge(parts))",
        "return vectors.zeros()",
        ONE_GROUP,
    ),
    Protection(
        "each client has its own mask",
        "protocol/roles/dealer.py",
        "{client: vectors.draw(random) for client in order.clients}",
        "dict.fromkeys(order.clients, vectors.draw(random))",
        EVENTFUL,
    ),
    Protection(
        "a void write is noise",
        "protocol/roles/client.py",
        "rounded = None",
        "rounded = zeros_for(context, rows)",
        REPEATED + "[ChangedCount]",
    ),
    Protection(
        "a void write is not staged",
        "protocol/roles/opening.py",
        "if not counts[tally.UNCOUNTED]:",
        "if True:",
        REPEATS + "a_void_write_is_noise_to_a_database_at_delta_one_half_and_is_never_staged",
    ),
    Protection(
        "the tally's arrays are the model's",
        "protocol/roles/client.py",
        "plan.arrays != self.worker.arrays",
        "False",
        GUARDS + "a_client_reports_on_no_finer_arrays_than_its_model_has",
    ),
    Protection(
        "each coding of a sum has its own commit",
        "protocol/roles/stored_shares.py",
        "digest(sorted(marks.values()))[:MARK_BYTES].hex()",
        '""',
        REPEATS + "a_database_that_staged_an_earlier_routing_does_not_apply_it",
    ),
    Protection(
        "a trained model is not replaced",
        "protocol/roles/stored_shares.py",
        "if self._newest_round() > 0:",
        "if False:",
        GUARDS + "the_first_sharing_cannot_replace_a_trained_model",
    ),
    Protection(
        "a repair does not take a store back",
        "protocol/roles/stored_shares.py",
        "if context.head.round < self._newest_round():",
        "if False:",
        ORDERS + "an_old_repair_or_write_cannot_take_a_database_back",
    ),
    Protection(
        "an old write is not staged again",
        "protocol/roles/stored_shares.py",
        "if context.tag.round <= self._newest_round():",
        "if False:",
        ORDERS + "an_old_repair_or_write_cannot_take_a_database_back",
    ),
    Protection(
        "a sum has min_clients",
        "protocol/roles/members.py",
        "if len(different) < context.parameters.min_clients:",
        "if False:",
        GUARDS + "a_dealer_never_closes_for_fewer_than_min_clients",
    ),
    Protection(
        "nobody routes two groups",
        "protocol/roles/database.py",
        "if router in dealt.routers and dealt.routers[router] != group:",
        "if False:",
        GUARDS + "nobody_routes_two_groups",
    ),
    Protection(
        "nobody joins twice",
        "protocol/roles/attempts.py",
        "if newest is not None and tag.attempt <= newest:",
        "if False:",
        GUARDS + "nobody_joins_an_attempt_twice",
    ),
    Protection(
        "masks are closed once",
        "protocol/roles/attempts.py",
        "self.closed[_key(tag)] = cohort.digest.data.hex()",
        "pass",
        GUARDS + "a_dealer_closes_its_masks_for_one_set_only",
    ),
    Protection(
        "the owner names liars",
        "protocol/roles/owner.py",
        "self.liars |= context.outvoted",
        "pass",
        RESTARTS + "the_owner_is_told_who_lied_in_the_sealed_model",
    ),
    Protection(
        "a lone dealer's noise has a secret seed",
        "protocol/roles/dealer.py",
        "dealt.noise = Blob(random.seed())",
        "dealt.noise = Blob(bytes(32))",
        PRIVACY + "the_noise_is_secret_though_all_else_is_alike",
    ),
    Protection(
        "no mask seeds the noise",
        "protocol/roles/dealer.py",
        "dealt, randomness.noise_seeds)",
        "dealt, randomness.masks)",
        PRIVACY + "the_masks_do_not_give_the_noise_away",
    ),
    Protection(
        "every dealer adds noise",
        "protocol/roles/dealer.py",
        "if order.plan.noise:\n            seed =",
        "if order.plan.noise and context.address != 'database-1':\n            seed =",
        PRIVACY + "the_model_has_the_accountants_noise_even_without_one_dealers",
    ),
    Protection(
        "the noise has a secret seed",
        "protocol/roles/dealer.py",
        '("noise", context.tag, seeds)',
        '("noise", context.tag)',
        PRIVACY + "the_noise_is_secret_though_all_else_is_alike",
    ),
    Protection(
        "a second closing has the first one's noise",
        "protocol/roles/dealer.py",
        " and dealt.noise_cohort != cohort:",
        ":",
        PRIVACY + "a_second_closing_has_the_same_noise_even_if_a_client_swaps_its_mask",
    ),
    Protection(
        "a server logs no mask",
        "protocol/roles/database.py",
        "self.state.attempts.check(context.tag)",
        "if context.tag.attempt in self.state.attempts.newest.values():\n"
        "            masks = self.state.dealt[context.tag.phase].masks.values()\n"
        "            raise ValueError([mask.data.hex() for mask in masks])",
        SERVING + "a_servers_log_has_no_key_share_or_mask",
    ),
    Protection(
        "a plan has J + 1 dealers",
        "protocol/roles/plan_check.py",
        "len(plan.dealers) == parameters.J + 1",
        "len(plan.dealers) >= 1",
        GUARDS + "a_client_refuses_fewer_dealers_than_j_demands",
    ),
    Protection(
        "only a run with privacy takes noise",
        "protocol/roles/plan_check.py",
        "if plan.noise and (plan.weights.void or not parameters.privacy):",
        "if False:",
        PRIVACY + "no_noise_is_added_where_the_parameters_have_no_privacy",
    ),
]
