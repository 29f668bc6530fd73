"""Keeps a team of dealers from giving out more than one noised sum.

With A > 0, each of a team's 2A + 1 members closes an attempt once, but they cannot compare their
orders. Members that were told of different clients would add different noise to the same answers,
and those copies could be averaged. So a member *locks* its closing: it adds a keystream, whose key
follows from the seed of the noise, and sends only its own Shamir share of that key. It takes A + 1
members with one seed to unlock a closing, and a team has only one such majority.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flwr_fsl.coding.field import MERSENNE_31, Field, Symbols
from flwr_fsl.coding.linear import LinearMap
from flwr_fsl.coding.randomness import SEED_BYTES, Keystream
from flwr_fsl.coding.rsrc import point_of
from flwr_fsl.protocol.batch import join
from flwr_fsl.protocol.binding import digest
from flwr_fsl.protocol.messages import Blob, EnvelopeKind, Plan, database_index
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.protocol.task_context import TaskContext
from flwr_fsl.protocol.vectors import Vector, VectorFormat

_FIELD = Field(MERSENNE_31)
# A members lack one share of the key, and so many symbols of 31 bits are more than a seed has.
_SHARE_SYMBOLS = 9
_SHARE_BYTES = _SHARE_SYMBOLS * _FIELD.dtype.itemsize
_HASH_BYTES = SEED_BYTES


class _Locked(NamedTuple):
    """What all honest members of a team send alike."""

    hashes: bytes  # of every member's share, so that a liar's share is found out
    closing: bytes


def is_locked(plan: Plan, parameters: Parameters) -> bool:
    """Whether the closing that has the noise is locked. A lone dealer's needs no lock."""
    return plan.noise is not None and parameters.A > 0


def lock(
    context: TaskContext, plan: Plan, vectors: VectorFormat, closing: Vector, seed: bytes
) -> Blob:
    """The body that this member sends for `closing`, whose noise came from `seed`.

    The keystream is added in the field. A repeated closing then shows no more than its difference
    from the first. Under an XOR, that difference's carries would show its bits.
    """
    own_index = database_index(context.address)
    assert own_index is not None
    (team,) = (team for team in plan.dealers if own_index in team)
    terms = context.parameters.A + 1
    drawn = Keystream(digest(("lock", seed))).symbols(_FIELD, terms * _SHARE_SYMBOLS)
    coefficients = drawn.reshape(terms, _SHARE_SYMBOLS)
    powers = [_FIELD.powers(point_of(member), terms) for member in team]
    shares = [share.tobytes() for share in LinearMap.of(_FIELD, powers).apply([coefficients])]

    vectors.field.add_to(closing.main, _keystream(vectors, coefficients))
    own_share = shares[team.index(own_index)]
    return join(own_share, *map(digest, shares), closing.dump().data)


def unlock(context: TaskContext, team: Sequence[int], vectors: VectorFormat) -> Vector:
    """The closing for which at least A + 1 members have sent their true shares."""
    bodies = context.received(EnvelopeKind.CLOSING, team)
    for locked, shares in _shares_by_closing(bodies, team).items():
        if len(shares) <= context.parameters.A:
            continue
        try:
            # What was parsed is read-only, and its sum is a copy that can be changed.
            closing = vectors.sum([vectors.parse(locked.closing)])
            coefficients = _interpolate(shares, terms=context.parameters.A + 1)
        except ValueError:
            break
        vectors.field.subtract_from(closing.main, _keystream(vectors, coefficients))
        context.outvoted |= bodies.keys() - shares.keys()
        return closing
    raise context.no_decision(EnvelopeKind.CLOSING, team)


def _shares_by_closing(
    bodies: Mapping[int, bytes], team: Sequence[int]
) -> dict[_Locked, dict[int, bytes]]:
    """For each closing that was sent, the shares that fit its hashes, by member."""
    closing_starts = _SHARE_BYTES + len(team) * _HASH_BYTES
    found = defaultdict[_Locked, dict[int, bytes]](dict)
    for member, body in bodies.items():
        share = bytes(body[:_SHARE_BYTES])
        hashes = bytes(body[_SHARE_BYTES:closing_starts])
        own_hash = hashes[team.index(member) * _HASH_BYTES :][:_HASH_BYTES]
        if digest(share) == own_hash:
            found[_Locked(hashes, bytes(body[closing_starts:]))][member] = share
    return found


def _interpolate(shares: Mapping[int, bytes], terms: int) -> Symbols:
    """The coefficients of the polynomials through these shares: (terms, symbols of a share)."""
    members = list(shares)[:terms]
    values = np.stack([_FIELD.parse(shares[member], _SHARE_SYMBOLS) for member in members])
    inverse = _FIELD.interpolation(map(point_of, members))
    return LinearMap.of(_FIELD, inverse).apply([values])


def _keystream(vectors: VectorFormat, coefficients: Symbols) -> Symbols:
    key = digest(("lock's key", coefficients.tobytes()))
    return Keystream(key).symbols(vectors.field, vectors.length)
