"""Asks nodes which party they are, and checks what they say."""

import hmac
import logging
from collections.abc import Callable
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import Message

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.sealing import CLIENT, proof
from flwr_fsl.flower import calls
from flwr_fsl.flower.calls import REFUSED, Call, Greeting
from flwr_fsl.flower.server import no_greeting
from flwr_fsl.flower.server.exchange import GridExchange
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.protocol.messages import database_address

log = logging.getLogger("flwr.fsl")


@dataclass(frozen=True)
class GreetingRules:
    """When and how a run greets its nodes.

    Attributes
    ----------
    lazy:
        Whether a node is greeted only once it is sampled.
    foresees:
        Whether simulated clients are spared their greetings, as a few of them can stand for all.
    admits:
        Says whether the client of a partition takes part.
    message_type:
        The type of the messages that call no handler, such as greetings. The app must have a
        handler for it all the same, because Flower runs no mod without one.
    other_type:
        Given a node, it names another type to try. It is called at most once, when an app turns
        out to have no handler for `message_type`.
    no_table_advice:
        What the user is told if a client has a rows function, but the run has no table.
    """

    lazy: bool
    admits: Callable[[int | None], bool]
    message_type: str
    other_type: Callable[[int], str | None]
    no_table_advice: str
    foresees: bool = False


class Greeter:
    """Sends a run's greetings and reads the replies. It keeps nothing about any node."""

    def __init__(
        self, exchange: GridExchange, instructions: Instructions, rules: GreetingRules
    ) -> None:
        self._exchange = exchange
        self._instructions = instructions
        self.message_type = rules.message_type
        self._other_type: Callable[[int], str | None] | None = rules.other_type
        self._no_table_advice = rules.no_table_advice
        self._warned_of_no_table = False

        # Each node proves, against this key, that it holds the key that its greeting names.
        self._challenge_key = X25519PrivateKey.generate()
        challenger = keys.public_text(self._challenge_key)
        self._hello = Call(instructions.run_settings, challenger=challenger)

    def ask(self, nodes: list[int]) -> dict[int, Message]:
        """Ask these nodes for their greetings, and return the replies by node."""
        hellos = [Message(calls.pack(self._hello), node, self.message_type) for node in nodes]
        replies = self._exchange.exchange(hellos)
        lacking = [node for node, reply in replies.items() if no_greeting.lacks_handler(reply)]
        if lacking and self._switch_message_type(lacking[0]):
            replies.update(self.ask(lacking))
        return replies

    def read(self, reply: Message, federation: Federation | None) -> Greeting:
        """The greeting in a reply. The error that it raises says why the node takes no part."""
        if reply.has_error() and reply.error.code == REFUSED:
            raise InputError(reply.error.reason)
        if reply.has_error() or calls.RECORD not in reply.content:
            handlers = self._instructions.handler_settings
            usual_keys = (handlers.arrays_key, handlers.config_key)
            raise InputError(no_greeting.explain(reply, self.message_type, usual_keys))

        greeting = calls.unpack(reply.content, Greeting)
        if greeting.declares_rows:
            self._warn_if_no_table()
        if federation:
            self._check_key(greeting, reply.metadata.src_node_id, federation)
        elif not greeting.address.startswith(f"{CLIENT}-") or greeting.database is not None:
            raise InputError("It is no client, and this run's databases are embedded.")
        return greeting

    def _switch_message_type(self, node: int) -> bool:
        """Go over to the type that `GreetingRules.other_type` names, and say if it is a new one."""
        find_other_type = self._other_type
        if find_other_type is None:
            return False
        self._other_type = None
        other_type = find_other_type(node)
        if other_type is None or other_type == self.message_type:
            return False
        self.message_type = str(other_type)
        return True

    def _warn_if_no_table(self) -> None:
        if self._instructions.handler_settings.layout.tables or self._warned_of_no_table:
            return
        self._warned_of_no_table = True
        log.warning(
            "FSLMod has a rows function, but the strategy knows no table, so every client "
            "sends the whole model. %s",
            self._no_table_advice,
        )

    def _check_key(self, greeting: Greeting, node: int, federation: Federation) -> None:
        """The federation file must allow the greeting's key, and the node must hold that key."""
        key = greeting.key or ""
        index = greeting.database
        if index is None:
            allowed = federation.admits(key) and greeting.address == f"{CLIENT}-{key}"
        else:
            is_pinned = index < len(federation.databases) and federation.databases[index] == key
            allowed = is_pinned and greeting.address == database_address(index)
        if not allowed:
            raise InputError("The coordinator's federation file does not have its key.")
        expected_proof = proof(self._challenge_key, key, node)
        if not hmac.compare_digest(greeting.proof, expected_proof):
            raise InputError("It does not hold the key that it names.")
