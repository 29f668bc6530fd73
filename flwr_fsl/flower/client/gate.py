"""The one way from the coordinator to the installed app, and back."""

import logging

from flwr.app import Context, Message, UserConfig
from flwr.clientapp import ClientApp

from flwr_fsl.flower.client import error_replies

log = logging.getLogger("flwr.fsl")


class Gate:
    """Decides whether a message reaches the app, with which run config, and what leaves.

    `run_config` is the operator's.
    """

    def __init__(self, app: ClientApp, run_config: UserConfig) -> None:
        self._app = app
        self._run_config = run_config

    def answer(self, message: Message, context: Context, overrides: UserConfig) -> Message:
        """The reply that may leave. `overrides` are what the coordinator gave `--run-config`."""
        context.run_config = self._run_config | overrides
        return self._call_app(message, context)

    def _call_app(self, message: Message, context: Context) -> Message:
        """The app's reply, or the kind of its error. An error's text stays in this node's log."""
        # The app may change the message that it gets.
        message_id = message.metadata.message_id
        try:
            reply = self._app(message, context)
            is_reply = (
                isinstance(reply, Message) and reply.metadata.reply_to_message_id == message_id
            )
            if not is_reply:
                raise TypeError("A handler must return Message(..., reply_to=message).")
        except (Exception, SystemExit) as error:
            log.exception("The ClientApp raised an error")
            return error_replies.for_exception(error, message)
        return error_replies.without_error_texts(reply, message)
