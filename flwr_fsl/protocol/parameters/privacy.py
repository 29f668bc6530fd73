"""The settings of differential privacy."""

from numbers import Real

import msgspec

from flwr_fsl.errors import InputError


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
        not_the_leak = ", the chance that the privacy bound fails and not protocol.delta,"
        self._settle("epsilon", least=0.05, most=1e6, example=8)
        self._settle("delta", least=1e-15, most=0.1, example=1e-5, aside=not_the_leak)
        self._settle("clip", least=1e-9, most=1e9, example=1)

    def _settle(
        self, name: str, *, least: float, most: float, example: float, aside: str = ""
    ) -> None:
        """Check that one field is a number in its range, and make it a float."""
        value = getattr(self, name)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and least <= float(value) <= most):
            raise InputError(
                f"privacy.{name}{aside} must be a number from {least:g} to {most:g}, "
                f"such as {example}, but it is {value!r}."
            )
        # 8 and 8.0 must be the same on the wire, where parameters are hashed.
        msgspec.structs.force_setattr(self, name, float(value))
