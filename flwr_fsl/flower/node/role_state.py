"""Lends a role its state for one message, and keeps that state in the context and on disk.

Whatever must be on disk is there when a block ends, and so before the reply leaves the node.
"""

import copy
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import msgspec
from flwr.app import Context

from flwr_fsl.federation.node_records import ATTEMPTS, BUDGET, Ledger
from flwr_fsl.flower.grids import HeldContext
from flwr_fsl.flower.node.identity import Node, Places, memory
from flwr_fsl.protocol import wire
from flwr_fsl.protocol.messages import Setup
from flwr_fsl.protocol.roles.client import ClientState
from flwr_fsl.protocol.roles.database import DatabaseState

log = logging.getLogger("flwr.fsl")

State = TypeVar("State", ClientState, DatabaseState)

_PAYMENTS = "payments"  # the key of a ledger's payments in the mod's memory


@contextmanager
def database_state(node: Node, context: Context) -> Iterator[DatabaseState]:
    state = _recall(DatabaseState, context)
    with ATTEMPTS.kept_in(node.attempts.first, state.attempts) as state.attempts:
        yield state
    _remember(state, context)


@contextmanager
def client_state(node: Node, setup: Setup, context: Context) -> Iterator[ClientState]:
    """The budget is written last, so that no other failure can follow a payment."""
    state = _recall(ClientState, context)
    # Attempts matter only within their session, which never outlasts a held context.
    attempts = Places() if isinstance(context, HeldContext) else node.attempts
    try:
        with (
            _budget_counted(state, node, setup, context),
            ATTEMPTS.kept_in(attempts.first, state.attempts, *attempts.spares) as state.attempts,
        ):
            yield state
    finally:
        # Even if no answer leaves, the app has taken its step, and must not take it again.
        _remember(state, context)


@contextmanager
def _budget_counted(
    state: ClientState, node: Node, setup: Setup, context: Context
) -> Iterator[None]:
    """Give `state` all that the client has ever spent, and store what the block adds to that.

    If it cannot be stored, `state` gets back the budget that it came with.
    """
    if not setup.parameters.privacy:
        yield
        return
    places = node.budget(setup)
    earlier_budget = state.budget
    remembered = _recall_payments(context)
    in_memory = Ledger(copy.deepcopy(earlier_budget), dict(remembered))
    if not remembered:
        in_memory.note_spending()
    try:
        with BUDGET.kept_in(places.first, in_memory, *places.spares) as ledger:
            ledger.include(remembered)
            state.budget = ledger.budget
            spent_before = ledger.budget.spent
            yield
            ledger.note_spending()
    except BaseException:
        state.budget = earlier_budget
        raise
    memory(context)[_PAYMENTS] = msgspec.msgpack.encode(ledger.payments)
    if node.lacks_home and ledger.budget.spent > spent_before:
        log.warning(
            "This node's user has no home, so only %s has all that it has spent of its privacy "
            "budget. Set XDG_STATE_HOME for a second copy, or else, if its fsl-state ever "
            "changes, move that folder to the new place",
            places.first,
        )


def _recall_payments(context: Context) -> dict[str, float]:
    encoded = memory(context).get(_PAYMENTS)
    if not isinstance(encoded, bytes):
        return {}
    return msgspec.msgpack.decode(encoded, type=dict[str, float])


def _recall(kind: type[State], context: Context) -> State:
    frames = memory(context).get(kind.__name__)
    if not isinstance(frames, list):
        return kind()
    return wire.decode(frames, kind)  # type: ignore[arg-type]


def _remember(state: State, context: Context) -> None:
    memory(context)[type(state).__name__] = wire.encode(state)
