"""Each protection: its code, that code without it, and the test that must then fail."""

from typing import NamedTuple


class Protection(NamedTuple):
    name: str
    file: str
    code: str
    without: str
    test: str


AUDIT = "tests/audit/test_audit.py::test_"
EVENTFUL = AUDIT + "two_eventful_rounds_leak_nothing"
ONE_GROUP = AUDIT + "the_router_of_a_single_group_learns_nothing"
REPEATED = AUDIT + "a_repeated_write_singles_nobody_out"
UNION = AUDIT + "the_union_hides_who_needs_a_row"
FRESH = AUDIT + "seeds_and_masks_are_fresh"
GUARDS = "tests/protocol/test_guards.py::test_"
ORDERS = "tests/federation/test_altered_orders.py::test_"
TOLD_APART = ORDERS + "parties_that_are_told_different_things_write_nothing"
REPEATS = "tests/protocol/test_repeats.py::test_"
RESTARTS = "tests/flower/test_restarts.py::test_"
STALLING = "tests/protocol/test_stalling.py::test_"
NUMBERS = "tests/flower/test_numbers.py::test_"
STORAGE = "tests/storage/test_storage.py::test_"
SEALING = "tests/flower/test_nodes.py::test_"

MASKING = [
    Protection(
        "the code's noise has a secret seed",
        "protocol/vectors.py",
        "Keystream(random.seed()) if",
        "Keystream(bytes(32)) if",
        EVENTFUL,
    ),
    Protection(
        "each row has its own multiplier",
        "protocol/unions/multipliers.py",
        "nonzero_at(factor.data, self.field, rows)",
        "nonzero_at(factor.data, self.field, rows * 0)",
        UNION,
    ),
    Protection(
        "a merged seed is secret",
        "protocol/vectors.py",
        "Blob(merged.to_bytes(SEED_BYTES))",
        'Blob(b"7" * SEED_BYTES)',
        ONE_GROUP,
    ),
    Protection(
        "a group's sum is padded",
        "protocol/roles/database.py",
        "    return vectors.expand(vectors.merge(token for (token,) in tokens))",
        "    return vectors.zeros()",
        ONE_GROUP,
    ),
    Protection(
        "seeded masks are not zero",
        "protocol/vectors.py",
        "self._sample(Keystream(token.data)) if self.seeded",
        "self.zeros() if self.seeded",
        ONE_GROUP,
    ),
    Protection(
        "the tally is masked",
        "protocol/vectors.py",
        "source.symbols(tally.FIELD, self.tally_length),",
        "tally.FIELD.zeros(self.tally_length),",
        EVENTFUL,
    ),
    Protection(
        "the union's example counts are masked",
        "protocol/vectors.py",
        "source.symbols(tally.FIELD, self.tally_length),",
        "source.symbols(tally.FIELD, self.tally_length) * (self.tally_length > tally.SHORT),",
        FRESH,
    ),
    Protection(
        "each client has its own mask",
        "protocol/roles/dealer.py",
        "{client: vectors.draw(random) for client in order.clients}",
        "dict.fromkeys(order.clients, vectors.draw(random))",
        EVENTFUL,
    ),
    Protection(
        "seeds come from the system",
        "coding/randomness.py",
        "os.urandom(len(buffer))",
        "np.random.default_rng(0).bytes(len(buffer))",
        FRESH,
    ),
    Protection(
        "a count that some client lacks is hidden",
        "protocol/tally.py",
        "whole, units = random.symbols(FIELD, 2).tolist()",
        "whole, units = 0, 0",
        GUARDS + "the_union_shows_no_example_count_unless_it_covers_every_client",
    ),
    Protection(
        "uniform weights send no count",
        "protocol/weighting.py",
        "return int(examples != 0)",
        "return examples or 0",
        NUMBERS + "an_absent_clients_count_shows_in_the_totals_unless_weights_are_uniform",
    ),
]

REPEATED_SUMS = [
    Protection(
        "a void write is noise",
        "protocol/roles/client.py",
        "rounded = None",
        "rounded = zeros_for(context, rows)",
        REPEATED + "[ChangedCount]",
    ),
    Protection(
        "a void write is not staged",
        "protocol/roles/database.py",
        "if not counts[tally.UNCOUNTED]:",
        "if True:",
        REPEATS + "a_void_write_is_noise_to_a_database_at_delta_one_half_and_is_never_staged",
    ),
    Protection(
        "routed sums are remembered",
        "protocol/coordinator/masked_sum.py",
        "self._exposure.record(self._members)",
        "pass",
        REPEATED + "[Crash]",
    ),
    Protection(
        "a repeated sum has min_clients fewer",
        "protocol/coordinator/exposure.py",
        "if len(present) < len(block):",
        "if False:",
        REPEATED + "[Crash]",
    ),
    Protection(
        "a routed attempt is finished",
        "protocol/coordinator/masked_sum.py",
        "_FINISH_TRIES = 6",
        "_FINISH_TRIES = 1",
        REPEATS + "a_routed_write_is_finished_and_not_started_again",
    ),
]

ORDERS_AND_GUARDS = [
    Protection(
        "a repair is bound to its target",
        "protocol/binding.py",
        """return target, readings[receiver].versions
            case Step.HELP, Carry(target, reading):
                return target, reading.versions""",
        """return readings[receiver].versions
            case Step.HELP, Carry(target, reading):
                return reading.versions""",
        ORDERS + "another_databases_shares_cannot_be_carried_to_this_one",
    ),
    Protection(
        "envelopes are bound to the plan",
        "protocol/binding.py",
        "plan and digest(plan)",
        'plan and b""',
        TOLD_APART,
    ),
    Protection(
        "envelopes are bound to the clients of the sum",
        "protocol/messages.py",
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
        " and step not in _SHARES",
        "",
        ORDERS + "old_shares_do_not_pass_for_new_ones_under_a_unions_tag",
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
        "",
        REPEATS + "a_database_that_staged_an_earlier_routing_does_not_apply_it",
    ),
    Protection(
        "one ciphertext has one key",
        "federation/sealing.py",
        "if envelope.commitment != self.commitment(secret[:_KEY_BYTES]):",
        "if False:",
        SEALING + "an_altered_replayed_or_misdirected_envelope_does_not_open",
    ),
    Protection(
        "a receiver cannot forge a body",
        "federation/sealing.py",
        "if not hmac.compare_digest(secret[_KEY_BYTES:], hashlib.sha256(body).digest()):",
        "if False:",
        SEALING + "one_receiver_cannot_forge_a_body_for_another",
    ),
    Protection(
        "only listed clients get envelopes",
        "federation/sealing.py",
        "if kind == CLIENT and federation.admits(key) else",
        "if kind == CLIENT else",
        SEALING + "a_database_seals_nothing_for_the_coordinator_a_database_or_an_unlisted_client",
    ),
    Protection(
        "nodes hold the coordinator to the pinned parameters",
        "flower/node/identity.py",
        "federation.check(run_settings.parameters)",
        "pass",
        SEALING + "a_coordinator_cannot_weaken_a_parameter",
    ),
    Protection(
        "a trained model is not replaced",
        "protocol/roles/stored_shares.py",
        "            if self._newest_round():",
        "            if False:",
        GUARDS + "the_first_sharing_cannot_replace_a_trained_model",
    ),
    Protection(
        "a repair does not take a store back",
        "protocol/roles/stored_shares.py",
        "elif context.head.round < self._newest_round():",
        "elif False:",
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
        "protocol/roles/database.py",
        "if len(set(clients)) < context.parameters.min_clients:",
        "if False:",
        GUARDS + "a_dealer_never_closes_for_fewer_than_min_clients",
    ),
    Protection(
        "a plan has J + 1 dealers",
        "protocol/task_context.py",
        "len(plan.dealers) == parameters.J + 1",
        "len(plan.dealers) >= 1",
        GUARDS + "a_client_refuses_fewer_dealers_than_j_demands",
    ),
    Protection(
        "nobody routes two groups",
        "protocol/roles/database.py",
        "if any(dealt.routers.get(router, g) != g for g, router in order.routers.items()):",
        "if False:",
        GUARDS + "nobody_routes_two_groups",
    ),
    Protection(
        "nobody joins twice",
        "protocol/roles/attempts.py",
        "if tag.attempt <= self.newest.get(_key(tag), -1):",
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
        "the guards outlast a restart",
        "federation/node_records.py",
        "if record != before:",
        "if False:",
        RESTARTS + "a_restarted_dealer_does_not_close_for_other_clients",
    ),
]

LIARS_AND_FAULTS = [
    Protection(
        "a team outvotes its liars",
        "protocol/task_context.py",
        "if bodies.count(body) > self.parameters.A:",
        "if True:",
        "tests/protocol/test_faults.py::test_liars_change_nothing_and_are_named",
    ),
    Protection(
        "reads are checked",
        "coding/decoder.py",
        "if not failed.any():",
        "if True:",
        "tests/protocol/test_faults.py::test_a_liar_that_keeps_its_old_shares_is_outvoted",
    ),
    Protection(
        "a read passes over those who refuse",
        "protocol/coordinator/reading.py",
        "        refused |= lost\n",
        '        roster.require([], 1, "willing")\n',
        STALLING + "a_liar_that_serves_nothing_and_drags_out_its_repairs_does_not_block_the_export",
    ),
    Protection(
        "repairs back off",
        "protocol/coordinator/backoff.py",
        "return round - last < _wait(repairs)",
        "return False",
        STALLING + "a_liar_is_repaired_ever_more_rarely_and_reported",
    ),
    Protection(
        "the owner names liars",
        "protocol/roles/owner.py",
        "self.liars |= context.outvoted",
        "pass",
        RESTARTS + "the_owner_is_told_who_lied_in_the_sealed_model",
    ),
    Protection(
        "an accusation needs two clients",
        "protocol/coordinator/complaints.py",
        "any(later[0] <= earlier[1] for earlier, later in pairwise(spans))",
        "bool(spans)",
        STALLING + "one_client_gets_no_database_named_and_two_do",
    ),
    Protection(
        "a client sends all databases the same",
        "protocol/coordinator/outcomes.py",
        "bool(outcome.problem) or sorted(sent) == sorted(due)",
        "True",
        STALLING + "a_faulty_client_is_left_out_and_reported",
    ),
    Protection(
        "a second first sharing is not mixed with the first",
        "storage/shares.py",
        "state.whole = state.applied = None",
        "pass",
        STORAGE + "a_first_sharing_that_crashes_in_its_second_attempt_resumes_right",
    ),
    Protection(
        "rounding has no bias",
        "coding/fixed_point.py",
        "np.floor(exact + dither)",
        "np.rint(exact)",
        NUMBERS + "400_clients_that_each_add_3e_5_move_the_weights_by_that",
    ),
]

OWN = "tests/protocol/test_own_rows.py::test_"
VIEW = OWN + "one_dealers_view_does_not_depend_on_the_rows"
LARGE = "tests/protocol/test_large_rounds.py::test_"

OWN_ROWS_AND_SKETCH = [
    Protection(
        "a query's subsets are random",
        "protocol/transfers/retrieval.py",
        "seed, nonce = random.seed(), ",
        "seed, nonce = bytes(32), ",
        VIEW,
    ),
    Protection(
        "the point functions' seeds are random",
        "protocol/transfers/own_rows.py",
        "(random.seed(), random.seed()), self._tables",
        '(bytes(32), b"1" * 32), self._tables',
        VIEW,
    ),
    Protection(
        "a leaf's symbols are uniform",
        "coding/point_functions.py",
        "Keystream(stream.digest()).symbols(self.field, 1)[0]",
        "0",
        "tests/coding/test_point_functions.py::test_a_leafs_symbols_are_exactly_uniform",
    ),
    Protection(
        "dealers get only ciphertexts",
        "coding/randomness.py",
        "cipher.update(counters.tobytes())",
        "bytes(counters.nbytes)",
        OWN + "a_dealer_gets_no_other_databases_share",
    ),
    Protection(
        "a dealer's share is padded",
        "protocol/transfers/own_rows.py",
        "if party == 0:",
        "if False:",
        OWN + "the_router_alone_cannot_add_the_dealers_shares_up",
    ),
    Protection(
        "a client does not name a reader for its own row",
        "protocol/transfers/retrieval.py",
        "            return union.decode(decoders, answers)[0]",
        """            planes, liars = union.decode(decoders, answers)
            context.outvoted |= {self._readers[position] for position in liars}
            return planes""",
        OWN + "a_liar_learns_nothing_from_how_clients_react",
    ),
    Protection(
        "own rows are read with all readers present",
        "protocol/coordinator/retrieval.py",
        "    if failed:",
        "    if False:",
        OWN + "a_reader_that_leaves_a_client_without_its_key_is_passed_over",
    ),
    Protection(
        "a void write of own rows is noise",
        "protocol/transfers/own_rows.py",
        "seeds = seeds[0], random.seed()",
        "pass",
        OWN + "a_void_write_is_noise_at_every_row",
    ),
    Protection(
        "own rows need J = 1",
        "protocol/task_context.py",
        "parameters.J == 1 and ",
        "",
        OWN + "nodes_refuse_own_rows_where_two_dealers_are_too_few",
    ),
    Protection(
        "a sketch's rows have random factors",
        "protocol/unions/sparse.py",
        "Keystream(random.seed()).symbols(sketch.FIELD, len(rows))",
        "sketch.FIELD.zeros(len(rows)) + 1",
        LARGE + "the_summed_sketch_is_uniform_however_many_need_a_row",
    ),
]

PRIVATE = "tests/protocol/test_privacy.py::test_"
PRIVATE_RUN = "tests/flower/test_privacy.py::test_"
PRIVACY = [
    Protection(
        "a lone dealer's noise has a secret seed",
        "protocol/roles/dealer.py",
        "Blob(random.seed()) if order.plan.noise",
        "Blob(bytes(32)) if order.plan.noise",
        PRIVATE + "the_noise_is_secret_though_all_else_is_alike",
    ),
    Protection(
        "no mask seeds the noise",
        "protocol/roles/dealer.py",
        "order.plan, dealt, seeds,",
        "order.plan, dealt, masks,",
        PRIVATE + "the_masks_do_not_give_the_noise_away",
    ),
    Protection(
        "a private client hides that it has too many rows",
        "protocol/roles/private_client.py",
        "Batch(context.setup, rows)  # It refuses too many.",
        "pass",
        PRIVATE + "a_client_with_too_many_rows_answers_like_the_others",
    ),
    Protection(
        "a private client hides a failed evaluation",
        "protocol/roles/private_client.py",
        "def _score(",
        "def _unused(",
        PRIVATE_RUN + "a_failed_evaluation_stays_with_its_client",
    ),
    Protection(
        "the rows are the model's",
        "flower/node/worker.py",
        "layout.segments != call.request.setup.segments",
        "layout is None",
        PRIVATE_RUN + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
    Protection(
        "an evaluation calls no train handler",
        "flower/node/worker.py",
        "if evaluates and not",
        "if False and not",
        PRIVATE_RUN + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
    Protection(
        "the field is fixed",
        "federation/sealing.py",
        "request.setup.prime != MERSENNE_31",
        "False",
        PRIVATE_RUN + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
    Protection(
        "every dealer adds noise",
        "protocol/roles/dealer.py",
        "if order.plan.noise:",
        "if order.plan.noise and context.address != 'database-1':",
        PRIVATE + "the_model_has_the_accountants_noise_even_without_one_dealers",
    ),
    Protection(
        "the noise has a secret seed",
        "protocol/roles/dealer.py",
        '("noise", context.tag, seeds)',
        '("noise", context.tag)',
        PRIVATE + "the_noise_is_secret_though_all_else_is_alike",
    ),
    Protection(
        "a second closing has the first one's noise",
        "protocol/roles/dealer.py",
        "dealt.noise or Blob(",
        "Blob(",
        PRIVATE + "a_second_closing_has_the_same_noise_even_if_a_client_swaps_its_mask",
    ),
    Protection(
        "the noise is exactly Gaussian",
        "coding/gaussian.py",
        " & (size >= negative)",
        "",
        "tests/coding/test_gaussian.py::test_the_sampler_has_the_exact_distribution",
    ),
    Protection(
        "an answer is clipped after rounding",
        "protocol/privacy/mechanism.py",
        "<= _JUST_BELOW_ONE:",
        ">= 0:",
        PRIVATE + "an_answer_is_within_the_norms_after_rounding",
    ),
    Protection(
        "a vote has a norm of at most 1",
        "protocol/privacy/selection.py",
        "(len(voted) * len(own))",
        "len(own)",
        PRIVATE + "a_vote_has_a_norm_of_just_below_one",
    ),
    Protection(
        "a client pays for every answer",
        "protocol/privacy/accounting.py",
        "self.spent += cost",
        "pass",
        PRIVATE + "a_client_counts_every_answer_and_stops_whatever_the_coordinator_says",
    ),
    Protection(
        "only a run with privacy takes noise",
        "protocol/task_context.py",
        "if plan.noise and (plan.weights.void or not parameters.privacy):",
        "if False:",
        PRIVATE + "no_noise_is_added_where_the_parameters_have_no_privacy",
    ),
    Protection(
        "a budget outlasts the run",
        "flower/node/identity.py",
        "if not self.channel:",
        "if True:",
        PRIVATE_RUN + "the_federation_file_pins_privacy_and_a_new_run_gets_no_new_budget",
    ),
    Protection(
        "a private client joins no union",
        "protocol/roles/private_client.py",
        "if phase is Phase.EVALUATE or",
        "if phase is not Phase.WRITE or",
        PRIVATE + "a_client_joins_no_union_and_no_weighing",
    ),
    Protection(
        "a private client keeps its trouble to itself",
        "protocol/roles/private_client.py",
        "        log.warning(",
        "        raise refusal\n        log.warning(",
        PRIVATE_RUN + "nothing_that_leaves_a_client_shows_its_data_or_its_trouble",
    ),
    Protection(
        "a private client does not fail over its own row",
        "protocol/transfers/retrieval.py",
        "raise RowsRefusalError(",
        "raise RefusalError(",
        PRIVATE + "a_spoilt_row_and_a_withheld_key_do_not_show_whose_row_it_is",
    ),
]

REQUESTS = "tests/servers/test_requests.py::test_"
SERVING = "tests/servers/test_training.py::test_"
REPLAYED = REQUESTS + "a_recorded_request_is_served_once_also_across_a_restart"
ONE_FIT = REQUESTS + "a_request_fits_one_server_one_direction_and_one_body"
OWN_REPLY = REQUESTS + "the_coordinator_takes_only_the_whole_signed_reply_to_its_own_request"
SERVERS = [
    Protection(
        "a connection gets few challenges",
        "servers/routes.py",
        "[challenge], *closing)",
        "[challenge])",
        REQUESTS + "a_connection_gets_few_challenges",
    ),
    Protection(
        "a server checks the signature",
        "servers/signatures.py",
        "return signed if genuine else None",
        "return signed",
        REQUESTS + "only_the_coordinator_is_served",
    ),
    Protection(
        "a challenge is good once",
        "servers/signatures.py",
        " or challenge in self._used:",
        ":",
        REPLAYED,
    ),
    Protection(
        "a restart voids all challenges",
        "servers/signatures.py",
        "= os.urandom(32),",
        "= bytes(32),",
        REPLAYED,
    ),
    Protection(
        "a challenge expires",
        "servers/signatures.py",
        "if expiry < now or",
        "if",
        REQUESTS + "a_request_that_was_held_back_expires",
    ),
    Protection(
        "a signature has a direction",
        "servers/signatures.py",
        'f"{direction} {signed.challenge}',
        'f"{signed.challenge}',
        ONE_FIT,
    ),
    Protection(
        "a request's body is signed",
        "servers/routes.py",
        "if bodies.digest([body]) != signed.digest:",
        "if False:",
        ONE_FIT,
    ),
    Protection(
        "a body has a limit",
        "servers/routes.py",
        "> self._max_body:",
        "> 10**30:",
        REQUESTS + "a_body_is_refused_before_it_is_sent",
    ),
    Protection(
        "a reply fits one request",
        "servers/link.py",
        " and theirs.challenge == signed.challenge",
        "",
        OWN_REPLY,
    ),
    Protection(
        "a reply's body is signed",
        "servers/link.py",
        "if bodies.digest([body]) != theirs.digest:",
        "if False:",
        OWN_REPLY,
    ),
    Protection(
        "strangers have few connections",
        "servers/connections.py",
        "                self.make_room()",
        "                pass",
        REQUESTS + "a_round_ends_while_strangers_hold_every_place",
    ),
    Protection(
        "a slow sender is dropped",
        "servers/connections.py",
        "elif known.deadline < now:",
        "elif False:",
        REQUESTS + "a_slow_sender_is_dropped",
    ),
    Protection(
        "a signed request that stalls is dropped",
        "servers/routes.py",
        "min(limits.PAUSE_SECONDS, deadline - time.monotonic())",
        "math.inf",
        REQUESTS + "a_signed_request_that_stalls_is_dropped",
    ),
    Protection(
        "a reply that drips has a deadline",
        "servers/link.py",
        "watchdog.set(connection.sock, began + timeout)",
        "watchdog.close()",
        OWN_REPLY,
    ),
    Protection(
        "a server logs no key",
        "servers/service.py",
        '%.300r", problem.text)',
        '%.300r", self._key.private_bytes_raw())',
        SERVING + "a_servers_log_has_no_key_share_or_mask",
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
        "a server keeps to its federation file",
        "servers/service.py",
        "self._file.current().check(parameters)",
        "pass",
        SERVING + "a_server_holds_the_coordinator_to_its_own_federation_file",
    ),
    Protection(
        "a server's attempts outlast its restart",
        "servers/service.py",
        "kept_in(self._attempts, self._state.attempts) as",
        "kept_in(None, self._state.attempts) as",
        SERVING + "a_restarted_server_does_not_take_part_in_an_attempt_again",
    ),
    Protection(
        "a server seals what it sends",
        "servers/service.py",
        "Sealed(self._party, channel).handle(request)",
        "self._party.handle(channel.open_all(request))",
        SERVING + "no_share_or_mask_passes_the_coordinator_in_the_clear",
    ),
]

PROTECTIONS = [
    *SERVERS,
    *PRIVACY,
    *MASKING,
    *OWN_ROWS_AND_SKETCH,
    *REPEATED_SUMS,
    *ORDERS_AND_GUARDS,
    *LIARS_AND_FAULTS,
]
