"""The protections of clients that have their own data, and of a federation whose clients change."""

from experiments.protections.protection import Protection

OWN_DATA = "tests/experiment/test_own_data.py::test_"
MEMBERS = "tests/servers/test_members.py::test_"

PROTECTIONS = [
    Protection(
        "a node with its own data answers no baseline",
        "experiment/client_app.py",
        "    if DATA in context.node_config:\n        return _with_own_data(",
        "    if DATA in context.node_config and calls.RECORD in message.content:\n"
        "        return _with_own_data(",
        OWN_DATA + "a_client_with_its_own_data_answers_no_baseline",
    ),
    Protection(
        "a client trains the data whose rows it declared",
        "experiment/own_data/client_data.py",
        'encoded = held["snapshot"]',
        "encoded = self._read(digest)",
        OWN_DATA + "a_file_that_changes_after_rows_are_declared_counts_from_the_next_round",
    ),
    Protection(
        "an error's text stays with a client that has its own data",
        "flower/node/app_state.py",
        'text = f"its app raised {type(error).__name__}; {SEE_THE_LOG}"',
        'text = f"its app raised {error}; {SEE_THE_LOG}"',
        OWN_DATA + "a_bad_file_fails_its_client_alone_until_it_is_mended",
    ),
    Protection(
        "a running server notices a removed client",
        "federation/federation_file.py",
        "if fingerprint != self._fingerprint:",
        "if False:",
        MEMBERS + "a_removed_client_reads_nothing_further_even_with_the_coordinators_help",
    ),
]
