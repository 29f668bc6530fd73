"""Works out why a node gave no greeting. Its error's text is all that Flower passes on."""

import re

from flwr.app import Message

from flwr_fsl.flower.server.exchange import cause_of

_NO_HANDLER = re.compile(r"No (train|evaluate) function registered with name")
_FLOWERS_MODS = re.compile(r"LocalDpMod|fixedclipping_mod|adaptiveclipping_mod|secagg(plus)?_mod")
_ADD_THE_MOD = "Add FSLMod to its ClientApp's mods, as the first."


def lacks_handler(reply: Message) -> bool:
    """Whether the node's ClientApp has no handler for the type of message that it got."""
    if not reply.has_error():
        return False
    return _NO_HANDLER.search(reply.error.reason or "") is not None


def explain(reply: Message, message_type: str, keys: tuple[str, str]) -> str:
    """Say why `reply` is no greeting, and what to do about it.

    `keys` are those under which a handler expects the arrays and the config.
    """
    if not reply.has_error():
        return f"Its handler answered FSL's greeting. {_ADD_THE_MOD}"
    if lacks_handler(reply):
        return (
            f"Its ClientApp has no handler for {message_type!r} messages, and Flower runs no mod "
            "without one. Register one, or set the messages' type in configure_train."
        )

    reason = reply.error.reason or ""
    cause = cause_of(reply)
    mod = _FLOWERS_MODS.search(reason)
    if mod:
        return f"Its {mod.group()} got FSL's own message ({cause}). FSLMod must be the first mod."
    if "Unsupported serialization type" in reason:
        return (
            "Something took FSL's own message for a model, as LocalDpMod does when it comes ahead "
            "of FSLMod. FSLMod must be the first mod."
        )
    if "KeyError" in reason and any(repr(key) in cause for key in keys):
        return f"Its app looked for its usual records in FSL's greeting ({cause}). {_ADD_THE_MOD}"
    return (
        f"Its ClientApp failed before FSLMod answered ({cause}). @app.lifespan() and any mod ahead "
        "of FSLMod run first, for every message, and on database nodes too. FSLMod must be the "
        "first mod."
    )
