"""The way in which rows travel, as a federation file may pin it."""

from typing import Literal

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.messages import Bounds, Phase, Plan, Request
from flwr_fsl.protocol.parameters import Parameters
from flwr_fsl.submodels import max_rows
from flwr_fsl.submodels.layout import Layout
from flwr_fsl.submodels.max_rows import MaxRows

# The plans of the other phases have no bounds, whatever the transfer is.
_PHASES_WITH_BOUNDS = (Phase.UNION, Phase.WEIGH, Phase.WRITE)


class PinnedTransfer(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """`FSL`'s arguments `transfer` and `max_rows`. Own rows are always pinned with their bound."""

    kind: Literal["union", "own_rows"]
    max_rows: int | dict[str, int] | None = None

    def __str__(self) -> str:
        if self.max_rows is None:
            return f"transfer={self.kind}"
        return f"transfer={self.kind} and max_rows={self.max_rows}"

    def check_usable(self, parameters: Parameters) -> None:
        """Refuse a pin under which no run with these parameters could train."""
        problems = max_rows.check(self.kind, self.max_rows, parameters)
        if self.kind == "union" and self.max_rows is not None:
            problems.append("max_rows has no effect on transfer=union; leave it out")
        if problems:
            raise InputError(f"This transfer cannot be pinned: {'; '.join(problems)}.")

    def check(self, transfer: str, most_rows: MaxRows | None) -> None:
        """Refuse a strategy's arguments that differ from the pinned ones."""
        is_bound_alike = self.max_rows is None or self.max_rows == most_rows
        if transfer != self.kind or not is_bound_alike:
            raise self._refusal()

    def check_request(self, request: Request, layout: Layout) -> None:
        """Refuse a client's request that has a plan with another transfer, or another bound."""
        bounds: Bounds = ()
        if self.max_rows is not None:
            bounds = max_rows.bounds_of(layout, self.max_rows)
        for task in request.tasks:
            plan: Plan | None = getattr(task.order, "plan", None)
            if plan is None or plan.bounds == bounds:
                continue
            if plan.bounds or task.tag.phase in _PHASES_WITH_BOUNDS:
                raise self._refusal()

    def _refusal(self) -> InputError:
        return InputError(f"The federation file pins {self}. Run with the pinned values.")
