"""The protections in `protocol/coordinator`."""

from experiments.protections.protection import Protection

AUDIT = "tests/audit/test_audit.py::test_"
REPEATED = AUDIT + "a_repeated_write_singles_nobody_out"
REPEATS = "tests/protocol/test_repeats.py::test_"
STALLING = "tests/protocol/test_stalling.py::test_"
BUDGET = "tests/protocol/test_budget.py::test_"
OWN = "tests/protocol/test_own_rows.py::test_"

PROTECTIONS = [
    Protection(
        "routed sums are remembered",
        "protocol/coordinator/masked_sum.py",
        "self.exposure.record(self._members)",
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
        "protocol/coordinator/retry_state.py",
        "MOST_SETBACKS = 6",
        "MOST_SETBACKS = 1",
        REPEATS + "a_routed_write_is_finished_and_not_started_again",
    ),
    Protection(
        "a read passes over those who refuse",
        "protocol/coordinator/reading.py",
        "            refused |= lost\n",
        '            roster.require([], 1, "willing")\n',
        STALLING + "a_liar_that_serves_nothing_and_drags_out_its_repairs_does_not_block_the_export",
    ),
    Protection(
        "repairs back off",
        "protocol/coordinator/backoff.py",
        "return round - streak.last_round < streak.wait",
        "return False",
        STALLING + "a_liar_is_repaired_ever_more_rarely_and_reported",
    ),
    Protection(
        "an accusation needs two clients",
        "protocol/coordinator/complaints.py",
        "                return True\n        return False",
        "                return True\n        return bool(spans)",
        STALLING + "one_client_gets_no_database_named_and_two_do",
    ),
    Protection(
        "a client sends all databases the same",
        "protocol/coordinator/well_formed.py",
        "sorted(sent) == sorted(due)",
        "True",
        STALLING + "a_faulty_client_is_left_out_and_reported",
    ),
    Protection(
        "own rows are read with all readers present",
        "protocol/coordinator/transfer_steps.py",
        "    if failed:",
        "    if False:",
        OWN + "a_reader_that_leaves_a_client_without_its_key_is_passed_over",
    ),
    Protection(
        "a paid retry is rehearsed",
        "protocol/coordinator/paid_sum.py",
        "if not retries.rehearsed:",
        "if False:",
        BUDGET + "an_outage_of_any_length_costs_one_answer_and_no_round",
    ),
    Protection(
        "a paid attempt has the rehearsal's databases",
        "protocol/coordinator/attempt.py",
        "without=self.retries.unrehearsed,",
        "without=(),",
        BUDGET + "a_database_that_deals_and_never_closes_costs_one_answer_in_the_whole_run",
    ),
    Protection(
        "a database that has faltered is rehearsed with",
        "protocol/coordinator/dp_coordinator.py",
        " and number > self._rehearse_until",
        "",
        BUDGET + "a_database_that_fails_in_one_role_only_costs_one_answer_in_the_whole_run",
    ),
    Protection(
        "a paid attempt is finished",
        "protocol/coordinator/paid_answers.py",
        "return bool(self._answered)",
        "return False",
        BUDGET + "a_short_outage_costs_nothing",
    ),
    Protection(
        "paid answers are inspected",
        "protocol/coordinator/paid_answers.py",
        "offenders = self._blame(outcomes, clients)",
        "offenders = set()",
        BUDGET + "a_faulty_client_costs_the_others_nothing",
    ),
    Protection(
        "a liar's inspection leaves no client out",
        "protocol/coordinator/paid_answers.py",
        "left[liars:]",
        "left",
        BUDGET + "one_lying_database_gets_no_client_left_out",
    ),
    Protection(
        "doubtful clients are asked first",
        "protocol/coordinator/paid_answers.py",
        "if reliable and not self._would_do(reliable):",
        "if False:",
        BUDGET + "where_the_sum_needs_an_offender_that_passes_rehearsals_it_is_asked_first",
    ),
    Protection(
        "a session asks a client twice at most",
        "protocol/coordinator/retry_state.py",
        "return self.payments[client] < MOST_PAYMENTS",
        "return True",
        BUDGET + "a_fault_that_spares_rehearsals_stops_the_run_after_two_answers",
    ),
    Protection(
        "the coordinator counts only answers",
        "protocol/coordinator/paid_answers.py",
        "[client for client in asked if client in answered], self._cost",
        "asked, self._cost",
        BUDGET + "the_coordinator_counts_nothing_for_clients_that_it_did_not_reach",
    ),
    Protection(
        "a missed turn counts as a turn",
        "protocol/coordinator/spending.py",
        "return paid + len(self._missed.get(client, ()))",
        "return paid",
        BUDGET + "absent_clients_do_not_crowd_out_the_others_or_use_up_their_turns",
    ),
    Protection(
        "a rehearsal asks whether clients can pay",
        "protocol/coordinator/paid_sum.py",
        "rehearsed_cost=self._cost",
        "rehearsed_cost=0.0",
        BUDGET + "a_client_whose_own_count_is_higher_is_believed_before_anyone_pays",
    ),
    Protection(
        "the selection has a spare",
        "protocol/privacy/calibration.py",
        "if votes <= 1:",
        "if True:",
        BUDGET + "a_repeated_vote_is_made_up_for_by_noise_and_leaves_the_spare_turn",
    ),
    Protection(
        "an empty selection is made again",
        "protocol/coordinator/dp_coordinator.py",
        "return rows if len(rows) else None",
        "return rows",
        BUDGET + "an_empty_selection_in_the_journal_is_made_again",
    ),
    Protection(
        "a rebuilt journal without writes selects again",
        "protocol/coordinator/dp_coordinator.py",
        "if len(rows) == 0 and noise:",
        "if len(self.journal.entries) == 1 and noise:",
        "tests/flower/test_budget.py::test_a_run_that_loses_its_journal_before_it_has_trained_selects_again",
    ),
    Protection(
        "offenders are remembered across rounds",
        "protocol/coordinator/paid_answers.py",
        "proven | self._spending.offenders.intersection(counts)",
        "set(proven)",
        BUDGET + "an_offender_that_a_liar_helps_past_the_inspection_is_remembered",
    ),
    Protection(
        "an outage skips no round",
        "protocol/coordinator/dp_round.py",
        "elif len(self._spending.known_and_able(clients, self._cost)) < fewest:",
        "elif True:",
        BUDGET + "rounds_are_kept_for_clients_that_are_away_when_the_others_are_spent",
    ),
]
