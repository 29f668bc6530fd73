"""The protections in `flwr-fsl client` that need no federation file."""

from experiments.protections.protection import Protection

MESSAGES = "tests/flower/test_client_messages.py::test_"
CONNECTION = "tests/flower/test_client_connection.py::test_"
ERRORS_KIND = MESSAGES + "the_coordinator_learns_an_errors_kind_and_the_client_goes_on"

PROTECTIONS = [
    Protection(
        "the program keeps an exception's text",
        "flower/client/error_replies.py",
        "{type(error).__name__}",
        "{error!r}",
        ERRORS_KIND,
    ),
    Protection(
        "the program keeps an error reply's text",
        "flower/client/gate.py",
        "error_replies.without_error_texts(reply, message)",
        "reply",
        ERRORS_KIND,
    ),
    Protection(
        "the program keeps a refused task's text",
        "flower/client/error_replies.py",
        "Problem(problem.kind, text)",
        "problem",
        MESSAGES + "an_errors_text_does_not_leave_within_fsls_own_reply",
    ),
    Protection(
        "the program holds a message to its header",
        "flower/client/message_loop.py",
        "if not matches_header:",
        "if False:",
        MESSAGES + "a_message_that_belies_its_header_does_not_reach_the_app",
    ),
    Protection(
        "the program shows its key's signature only over TLS",
        "cli/client.py",
        "if arguments.insecure and key_file:",
        "if False:",
        CONNECTION + "a_bad_option_is_refused_before_any_call",
    ),
]
