"""Works out why a node gave no greeting. Its error's text is all that Flower passes on."""

import re

from flwr.app import Message

_NO_HANDLER = re.compile(r"No (train|evaluate) function registered with name")
_FLOWERS_MODS = re.compile(r"LocalDpMod|fixedclipping_mod|adaptiveclipping_mod|secagg(plus)?_mod")


def lacks_handler(reply: Message) -> bool:
    return reply.has_error() and bool(_NO_HANDLER.search(reply.error.reason or ""))


def explain(reply: Message, message_type: str, keys: tuple[str, str]) -> str:
    """`keys` are those under which a handler expects the arrays and the config."""
    add = "Add FSLMod to its ClientApp's mods, as the first."
    if not reply.has_error():
        return f"Its handler answered FSL's greeting. {add}"
    reason = (reply.error.reason or "").strip()
    cause = reason[-200:]
    if lacks_handler(reply):
        return (
            f"Its ClientApp has no handler for {message_type!r} messages, and Flower runs no mod "
            "without one. Register one, or set the messages' type in configure_train."
        )
    if mod := _FLOWERS_MODS.search(reason):
        return f"Its {mod[0]} got FSL's own message ({cause}). FSLMod must be the first mod."
    if "Unsupported serialization type" in reason:
        return (
            "Something took FSL's own message for a model, as LocalDpMod does when it comes ahead "
            "of FSLMod. FSLMod must be the first mod."
        )
    if "KeyError" in reason and any(repr(key) in cause for key in keys):
        return f"Its app looked for its usual records in FSL's greeting ({cause}). {add}"
    return (
        f"Its ClientApp failed before FSLMod answered ({cause}). @app.lifespan() and any mod ahead "
        "of FSLMod run first, for every message, and on database nodes too. FSLMod must be the "
        "first mod."
    )
