"""How many databases there are, what they may do wrong, and how the clients are averaged."""

from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from typing import Literal, TypeAlias, get_args

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.parameters.privacy import Privacy

Weighting: TypeAlias = Literal["examples", "per_row", "uniform"]
Randomness: TypeAlias = Literal["seeded", "full"]

MAX_DATABASES = 1000
# The exact union counts the clients of a sum in GF(65521).
MAX_CLIENTS = 65_520

# A number with a long exponent would take hours to expand into a fraction.
_LONGEST_DELTA = 64
_LONGEST_EXPONENT = 4


class Parameters(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A valid system, in the paper's letters. Build one with `resolve`."""

    N: int  # how many databases there are
    D: int  # how many shares rebuild a row
    E: int  # how many databases an eavesdropper may read
    J: int  # how many databases may pool what they see of the clients
    A: int  # how many databases may lie
    delta: str  # how much of the model the eavesdropper may learn, as an exact fraction
    min_clients: int  # the fewest clients that a sum may cover
    weighting: Weighting
    randomness: Randomness
    privacy: Privacy | None = None

    def __post_init__(self) -> None:
        if problems := _problems_of(self):
            raise InputError("Impossible protocol parameters: " + " ".join(problems))

    @classmethod
    def resolve(
        cls,
        *,
        E: int = 1,
        delta: float | str | Fraction = 0,
        A: int = 0,
        J: int | None = None,
        D: int | None = None,
        N: int | None = None,
        min_clients: int = 3,
        weighting: Weighting = "examples",
        randomness: Randomness = "seeded",
        privacy: Privacy | None = None,
    ) -> "Parameters":
        """Fill in what is left out, so that E, delta or A alone always gives a valid system."""
        counts = {"E": E, "A": A, "J": J, "D": D, "N": N, "min_clients": min_clients}
        for name, value in counts.items():
            if value is not None and type(value) is not int:
                raise InputError(f"{name} must be a whole number, but it is {value!r}.")
        if not isinstance(privacy, Privacy | None):
            raise InputError(f"privacy must be like Privacy(epsilon=8), but it is {privacy!r}.")

        # The defaults are those of the nearest valid values, so that an error names only its cause.
        if J is None:
            J = max(E, 1)
        if D is None:
            D = max(E, 1) + 2
        if N is None:
            N = _quorum(D=max(D, E + 1), J=max(J, E), A=max(A, 0)) + 1
        return cls(
            N=N,
            D=D,
            E=E,
            J=J,
            A=A,
            delta=str(_fraction(delta)),
            min_clients=min_clients,
            weighting=weighting,
            randomness=randomness,
            privacy=privacy,
        )

    @property
    def team_size(self) -> int:
        """How many databases do one database's work, so that liars are outvoted."""
        return 2 * self.A + 1

    @property
    def readers(self) -> int:
        """How many databases a read, a repair or a commit needs."""
        return self.D + 2 * self.A

    @property
    def seeded(self) -> bool:
        """Whether a random vector travels as a seed, and not symbol by symbol."""
        return self.randomness == "seeded"

    @property
    def quorum(self) -> int:
        """How many databases must be up for a round."""
        return _quorum(self.D, self.J, self.A)

    def _problems_of_databases(self) -> Iterator[str]:
        N = self.N
        D = self.D
        E = self.E
        J = self.J
        A = self.A
        if E < 1:
            yield f"E ≥ 1 must hold, but E={E}; use E=1."
        if A < 0:
            yield f"A ≥ 0 must hold, but A={A}; use A=0."
        if E > J:
            yield f"E ≤ J must hold, but E={E} and J={J}; use J={E}."
        if E >= D:
            yield f"E < D must hold, but E={E} and D={D}; use D={E + 1}."
        if N <= D or self.quorum > N:
            quorum = _quorum(D=max(D, E + 1), J=max(J, E), A=A)
            yield (
                f"N > D and N ≥ max(D+2A, (J+1)(2A+1)) must hold, but N={N} with D={D}, J={J} "
                f"and A={A}; use N={max(quorum, D + 1)}."
            )
        if N > MAX_DATABASES:
            remedy = f"use N={MAX_DATABASES}"
            if max(self.quorum, D + 1) > MAX_DATABASES:
                remedy = "lower E, J or A, and any D or N that is set"
            yield f"N={N} is over the limit of {MAX_DATABASES}; {remedy}."
        delta = _fraction(self.delta)
        if not 0 <= delta <= 1:
            nearest = 1 if delta > 1 else 0
            yield f"0 ≤ delta ≤ 1 must hold, but delta={delta}; use delta={nearest}."

    def _problems_of_sums(self) -> Iterator[str]:
        if self.min_clients < 2:
            yield f"min_clients ≥ 2 must hold, but it is {self.min_clients}; use min_clients=2."
        if self.privacy and self.weighting == "per_row":
            yield (
                "With privacy every client has the same weight, since weighting=per_row would "
                "show how many touch a row; use weighting=uniform."
            )
        if self.weighting not in get_args(Weighting):
            yield f"weighting={self.weighting} is unknown; use one of {get_args(Weighting)}."
        if self.randomness not in get_args(Randomness):
            yield f"randomness={self.randomness} is unknown; use one of {get_args(Randomness)}."


@lru_cache(maxsize=16, typed=True)
def _problems_of(parameters: Parameters) -> list[str]:
    """The rules that are broken. It is cached, because every request brings the parameters."""
    return [*parameters._problems_of_databases(), *parameters._problems_of_sums()]


def _quorum(D: int, J: int, A: int) -> int:
    """A round needs D + 2A readers, and J + 1 dealers that are each a team of their own."""
    return max(D + 2 * A, (J + 1) * (2 * A + 1))


def _fraction(delta: float | str | Fraction) -> Fraction:
    """`delta` exactly as it is written, so that 0.1 is one tenth."""
    text = str(delta)
    _, _, exponent = text.lower().partition("e")
    try:
        if len(text) > _LONGEST_DELTA or len(exponent) > _LONGEST_EXPONENT:
            raise ValueError
        return Fraction(text)
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f"delta must be a number from 0 to 1, such as 0.25 or 1/4, but it is {delta!r}."
        ) from None


def differences(ours: msgspec.Struct, theirs: msgspec.Struct) -> dict[str, tuple[object, object]]:
    """The fields in which two structures of one type differ, each with our value and theirs."""
    found: dict[str, tuple[object, object]] = {}
    for name in ours.__struct_fields__:
        our_value = getattr(ours, name)
        their_value = getattr(theirs, name)
        if our_value != their_value:
            found[name] = (our_value, their_value)
    return found
