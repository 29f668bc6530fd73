"""The protocol's parameters, their defaults and the rules that bind them."""

from fractions import Fraction
from functools import lru_cache
from numbers import Real
from typing import Literal, TypeAlias, get_args

import msgspec

from flwr_fsl.errors import InputError

Weighting: TypeAlias = Literal["examples", "per_row", "uniform"]
Randomness: TypeAlias = Literal["seeded", "full"]

MAX_DATABASES = 1000
MAX_CLIENTS = 65_520


class Privacy(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Differential privacy for each client's data, over the whole run.

    Parameters
    ----------
    epsilon:
        The budget. Smaller is more private, and adds more noise.
    delta:
        The small chance that the bound of `epsilon` fails. It has nothing to do with the
        protocol's `delta`, the share of the model that E databases may learn.
    clip:
        The largest Euclidean norm of one client's increment, over all shared arrays.
    """

    epsilon: float
    delta: float = 1e-5
    clip: float = 1.0

    def __post_init__(self) -> None:
        for name, (least, most), example in (
            ("epsilon", (0.05, 1e6), 8),
            ("delta", (1e-15, 0.1), 1e-5),
            ("clip", (1e-9, 1e9), 1),
        ):
            value = getattr(self, name)
            if isinstance(value, bool) or not (
                isinstance(value, Real) and least <= float(value) <= most
            ):
                other = ", the chance that the privacy bound fails and not protocol.delta,"
                raise InputError(
                    f"privacy.{name}{other * (name == 'delta')} must be a number from {least:g} to "
                    f"{most:g}, such as {example}, but it is {value!r}."
                )
            # 8 and 8.0 must be the same on the wire, where parameters are hashed.
            msgspec.structs.force_setattr(self, name, float(value))


class Parameters(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A valid system. Build one with `resolve`."""

    N: int
    D: int
    E: int
    J: int
    A: int
    delta: str  # an exact fraction
    min_clients: int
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
        J = max(E, 1) if J is None else J
        D = max(E, 1) + 2 if D is None else D
        N = _quorum(max(D, E + 1), max(J, E), max(A, 0)) + 1 if N is None else N
        return cls(
            N, D, E, J, A, str(_fraction(delta)), min_clients, weighting, randomness, privacy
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
        return self.randomness == "seeded"

    @property
    def quorum(self) -> int:
        return _quorum(self.D, self.J, self.A)

    def _problems(self) -> list[str]:
        N, D, E, J, A = self.N, self.D, self.E, self.J, self.A
        delta = _fraction(self.delta)
        fewest = max(_quorum(max(D, E + 1), max(J, E), A), D + 1)
        rules = [
            (E >= 1, f"E ≥ 1 must hold, but E={E}; use E=1."),
            (A >= 0, f"A ≥ 0 must hold, but A={A}; use A=0."),
            (J >= E, f"E ≤ J must hold, but E={E} and J={J}; use J={E}."),
            (D > E, f"E < D must hold, but E={E} and D={D}; use D={E + 1}."),
            (
                N > D and self.quorum <= N,
                f"N > D and N ≥ max(D+2A, (J+1)(2A+1)) must hold, but N={N} with D={D}, J={J} "
                f"and A={A}; use N={fewest}.",
            ),
            (N <= MAX_DATABASES, f"N={N} is over the limit of {MAX_DATABASES}; lower E, J or A."),
            (
                0 <= delta <= 1,
                f"0 ≤ delta ≤ 1 must hold, but delta={delta}; use delta={int(delta > 1)}.",
            ),
            (
                self.min_clients >= 2,
                f"min_clients ≥ 2 must hold, but it is {self.min_clients}; use min_clients=2.",
            ),
            (
                not (self.privacy and self.weighting == "per_row"),
                "With privacy every client has the same weight, since weighting=per_row would "
                "show how many touch a row; use weighting=uniform.",
            ),
        ]
        for name, choices in ("weighting", Weighting), ("randomness", Randomness):
            value, options = getattr(self, name), get_args(choices)
            rules.append((value in options, f"{name}={value} is unknown; use one of {options}."))
        return [text for holds, text in rules if not holds]


@lru_cache(maxsize=16, typed=True)
def _problems_of(parameters: Parameters) -> list[str]:
    """Every message that is decoded brings the parameters along."""
    return parameters._problems()


def _quorum(D: int, J: int, A: int) -> int:
    return max(D + 2 * A, (J + 1) * (2 * A + 1))


def _fraction(delta: float | str | Fraction) -> Fraction:
    text = str(delta)
    try:
        # Through text, so that 0.1 is one tenth. A long exponent would take hours to expand.
        if len(text) > 64 or len(text.lower().partition("e")[2]) > 4:
            raise ValueError
        return Fraction(text)
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f"delta must be a number from 0 to 1, such as 0.25 or 1/4, but it is {delta!r}."
        ) from None


def differences(ours: msgspec.Struct, theirs: msgspec.Struct) -> dict[str, tuple[object, object]]:
    """The fields in which two structures of one type differ."""
    pairs = {name: (getattr(ours, name), getattr(theirs, name)) for name in ours.__struct_fields__}
    return {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
