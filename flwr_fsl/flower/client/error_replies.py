"""Replies that tell the kind of an error. Its text may quote the client's data or its files."""

import logging
from typing import TypeVar

from flwr.app import Error, Message
from msgspec.structs import replace

from flwr_fsl.flower import calls, kept_votes
from flwr_fsl.flower.grids import APP_RAISED
from flwr_fsl.flower.node_log import SEE_THE_LOG
from flwr_fsl.protocol.messages import Outcome, Problem, ProblemKind, Reply
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")

_KINDS_BY_CODE = {calls.REFUSED: "it refused the message", calls.RESTARTED: "it has restarted"}
# The coordinator gets a problem's kind in any case, so these fixed words tell it nothing more.
_MEANINGS = {
    ProblemKind.FAILED: "it could not do the task",
    ProblemKind.REJECTED: "its app failed, or its update could not be used or saved",
    ProblemKind.UNDECIDED: "it got too little from the databases",
    ProblemKind.MISTAKE: "its app or its settings break one of FSL's rules",
    ProblemKind.SPENT: "its privacy budget does not cover the answer",
    ProblemKind.DISAGREEMENT: "it found that the databases disagree beyond correction",
}

_MayHaveProblem = TypeVar("_MayHaveProblem", Reply, Outcome)


def for_exception(error: BaseException, message: Message) -> Message:
    """The reply to a message that `error` has kept from being answered."""
    no_handler = _text_for_no_handler(message)
    if type(error) is ValueError and str(error) == no_handler:
        reason = no_handler
    else:
        reason = f"it raised {type(error).__name__}; {SEE_THE_LOG}"
    return Message(Error(APP_RAISED, reason), reply_to=message)


def tells_of_no_handler(reply: Message, message: Message) -> bool:
    """Whether `reply` says no more than that the app has no handler for `message`."""
    return reply.has_error() and reply.error.reason == _text_for_no_handler(message)


def _text_for_no_handler(message: Message) -> str:
    """The strategy knows a missing handler by Flower's words, which only repeat the type."""
    category, _, action = message.metadata.message_type.partition(".")
    return f"No {category} function registered with name '{action or 'default'}'"


def without_error_texts(reply: Message, message: Message) -> Message:
    """The app's reply to `message`, with the text of each error in it logged and replaced."""
    _log_error_texts(reply)
    return with_kinds_only(reply, message)


def with_kinds_only(reply: Message, message: Message) -> Message:
    """Like `without_error_texts`, for a reply whose errors are in the log already."""
    if reply.has_error():
        code = reply.error.code
        kind = _KINDS_BY_CODE.get(code, f"its app replied with error {code}")
        return Message(Error(code, f"{kind}; {SEE_THE_LOG}"), reply_to=message)

    answer = _answer_in(reply)
    if _problems_of(answer):
        outcomes = tuple(_without_text(outcome) for outcome in answer.outcomes)
        answer = replace(_without_text(answer), outcomes=outcomes)
        reply.content.update(calls.pack(answer))
    return reply


def _log_error_texts(reply: Message) -> None:
    if reply.has_error():
        error = reply.error
        log.warning("The ClientApp replied with error %d: %.1000r", error.code, error.reason)
        return
    for problem in _problems_of(_answer_in(reply)):
        log.warning("A task was refused: %.1000r", problem.text.removesuffix(f"; {SEE_THE_LOG}"))


def _answer_in(reply: Message) -> Reply:
    """FSL's own reply within this one. It is empty if there is none."""
    if calls.RECORD not in reply.content:
        return Reply()
    try:
        return calls.unpack(reply.content, Reply)
    except MalformedError:
        # A greeting is no `Reply`, and has no text of an error.
        return Reply()


def _problems_of(answer: Reply) -> list[Problem]:
    """Each problem of a reply, once."""
    problems = [answer.problem, *(outcome.problem for outcome in answer.outcomes)]
    return [problem for problem in dict.fromkeys(problems) if problem]


def _without_text(record: _MayHaveProblem) -> _MayHaveProblem:
    problem = record.problem
    # The coordinator knows a lack of the votes by its fixed text, and then sends them again.
    if problem is None or problem == kept_votes.LACKING:
        return record
    text = f"{_MEANINGS[problem.kind]}; {SEE_THE_LOG}"
    return replace(record, problem=Problem(problem.kind, text))
