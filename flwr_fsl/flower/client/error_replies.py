"""Replies that tell the kind of an error. Its text may quote the client's data or its files."""

import logging
from typing import TypeVar

from flwr.app import Error, Message
from msgspec.structs import replace

from flwr_fsl.flower import calls
from flwr_fsl.flower.grids import APP_RAISED
from flwr_fsl.protocol.messages import Outcome, Problem, Reply
from flwr_fsl.protocol.wire import MalformedError

log = logging.getLogger("flwr.fsl")

_SEE_THE_LOG = "see that node's log"
_KINDS_BY_CODE = {calls.REFUSED: "it refused the message", calls.RESTARTED: "it has restarted"}

_MayHaveProblem = TypeVar("_MayHaveProblem", Reply, Outcome)


def for_exception(error: BaseException, message: Message) -> Message:
    """The reply to a message that `error` has kept from being answered."""
    no_handler = _text_for_no_handler(message)
    if type(error) is ValueError and str(error) == no_handler:
        reason = no_handler
    else:
        reason = f"it raised {type(error).__name__}; {_SEE_THE_LOG}"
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
    if reply.has_error():
        code = reply.error.code
        log.warning("The ClientApp replied with error %d: %.1000r", code, reply.error.reason)
        kind = _KINDS_BY_CODE.get(code, f"its app replied with error {code}")
        return Message(Error(code, f"{kind}; {_SEE_THE_LOG}"), reply_to=message)

    if calls.RECORD not in reply.content:
        return reply
    try:
        answer = calls.unpack(reply.content, Reply)
    except MalformedError:
        # A greeting is no `Reply`, and has no text of an error.
        return reply
    if answer.problem or any(outcome.problem for outcome in answer.outcomes):
        outcomes = tuple(_without_text(outcome) for outcome in answer.outcomes)
        answer = replace(_without_text(answer), outcomes=outcomes)
        reply.content.update(calls.pack(answer))
    return reply


def _without_text(record: _MayHaveProblem) -> _MayHaveProblem:
    problem = record.problem
    if problem is None:
        return record
    log.warning("A task was refused: %.1000r", problem.text)
    text = f"it refused the task ({problem.kind}); {_SEE_THE_LOG}"
    return replace(record, problem=Problem(problem.kind, text))
