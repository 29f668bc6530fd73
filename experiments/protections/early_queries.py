"""The protections of queries that travel with the union."""

from experiments.protections.protection import Protection

EARLY = "tests/protocol/test_early_queries.py::test_"

PROTECTIONS = [
    Protection(
        "an early query's subsets are random",
        "protocol/transfers/early_query.py",
        "subset_seed = random.seed()",
        "subset_seed = bytes(32)",
        EARLY + "an_early_query_shows_neither_dealer_the_rows",
    ),
    Protection(
        "an early query serves one attempt",
        "protocol/coordinator/transfer_steps.py",
        "attempt.retries.early_queries = None",
        "pass",
        EARLY + "no_query_serves_twice_even_with_the_same_dealers",
    ),
    Protection(
        "a client reads only the replies to its newest early query",
        "protocol/transfers/retrieval.py",
        "if nonce is None or first.nonce != nonce.data:",
        "if False:",
        EARLY + "a_client_refuses_the_replies_to_a_query_that_it_has_replaced",
    ),
    Protection(
        "an early query is bound to its round and its dealers",
        "protocol/binding.py",
        "self._setup, round, plan.dealers, plan.bounds",
        "self._setup, plan.bounds",
        EARLY + "an_early_query_opens_only_in_its_session_and_round_and_for_its_dealers",
    ),
]
