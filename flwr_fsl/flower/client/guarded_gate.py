"""The gate of a client that has a federation file, and so does not trust its coordinator.

It trusts the installed code not to be hostile, but not to be careful. So it holds for an app that
lacks the mod, has handlers beside it, or has other mods ahead of it.
"""

import logging

from flwr.app import Context, Error, Message, MessageType, UserConfig
from flwr.clientapp import ClientApp

from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import REFUSED, Call
from flwr_fsl.flower.client import error_replies
from flwr_fsl.flower.client.gate import Gate
from flwr_fsl.flower.node.identity import STORE
from flwr_fsl.flower.node.policy import Policy, handler_name
from flwr_fsl.flower.node.witness import witnessing
from flwr_fsl.flower.node.worker import is_evaluation
from flwr_fsl.flower.node_log import SEE_THE_LOG
from flwr_fsl.protocol.messages import Reply

log = logging.getLogger("flwr.fsl")

_USUAL_HANDLERS = (MessageType.TRAIN, MessageType.EVALUATE)
_NO_MOD = (
    "With a federation file, this client sends only what FSLMod has masked, and FSLMod did not "
    f"answer. Add it to the ClientApp's mods, as the first. If it is there, {SEE_THE_LOG}."
)


class GuardedGate(Gate):
    """Lets nothing leave but the mod's own replies, and those of the handlers that are allowed."""

    def __init__(self, app: ClientApp, policy: Policy) -> None:
        super().__init__(app, dict(policy.run_config))
        self._policy = policy

    def answer(self, message: Message, context: Context, overrides: UserConfig) -> Message:
        try:
            call = self._admit(message)
            context.run_config = self._run_config_for(call, context, overrides)
        except FSLError as error:
            return _refusal(str(error), message)

        with witnessing(self._policy) as witness:
            apps_reply = self._call_app(message, context)
        if call is None:
            return apps_reply
        # All else that the app has returned or raised is dropped, since it may depend on the data.
        if witness.reply is not None:
            return _without_own_troubles(witness.reply, call, message, context)
        if error_replies.tells_of_no_handler(apps_reply, message):
            return apps_reply
        return _refusal(_NO_MOD, message)

    def _admit(self, message: Message) -> Call | None:
        """FSL's call, or None for a message to a handler whose own reply the operator allows."""
        name = handler_name(message.metadata.message_type)
        is_usual = name in _USUAL_HANDLERS
        if not is_usual and not self._policy.allows(name):
            raise InputError(
                f"With a federation file, this client calls the handler {name!r:.80} only if its "
                "operator allows that, by giving its name to --allow."
            )
        if calls.RECORD in message.content and not name.startswith(MessageType.QUERY):
            call = calls.unpack(message.content, Call)
            self._check_evaluation(call)
            return call
        if is_usual:
            raise InputError(
                "With a federation file, this client answers only the FSL strategy, since any "
                "other would get its reply in the clear."
            )
        return None

    def _check_evaluation(self, call: Call) -> None:
        """The mod holds a request to the pinned parameters, so its privacy can be believed."""
        request = call.request
        if request is None or not request.setup.parameters.privacy:
            return
        evaluates = any(is_evaluation(task) for task in request.tasks)
        if evaluates and not self._policy.allows(MessageType.EVALUATE):
            raise InputError(
                "With privacy, this client does not evaluate, since metrics get no noise and are "
                "outside epsilon. Run with fraction_evaluate=0 (eval_every=0 for the built-in "
                "app), or ask its operator for --allow evaluate."
            )

    def _run_config_for(
        self, call: Call | None, context: Context, overrides: UserConfig
    ) -> UserConfig:
        """The SuperLink tells only a run's overrides. FSL's call adds the bundle's own values."""
        claimed = dict(overrides)
        if call and call.run_settings:
            claimed.update(call.run_settings.run_config)
        # No handler is called on a database, or for the greeting of `flwr-fsl status`.
        is_status = call is not None and call.run_settings is None
        if not is_status and STORE not in context.node_config:
            self._policy.check_run_config(claimed)
        return self._policy.run_config_for(claimed)


def _refusal(text: str, message: Message) -> Message:
    log.warning("A message is refused: %.1000r", text)
    return Message(Error(REFUSED, text), reply_to=message)


def _without_own_troubles(
    reply: Message, call: Call, message: Message, context: Context
) -> Message:
    """The mod's reply, in which only a refusal of the run's settings keeps its text.

    A client refuses a greeting, or a request as a whole, before it touches any of its data.
    """
    if call.request is None:
        return reply
    is_client = STORE not in context.node_config
    if is_client and reply.has_content() and calls.unpack(reply.content, Reply).problem:
        return reply
    return error_replies.with_kinds_only(reply, message)
