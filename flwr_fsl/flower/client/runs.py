"""What a client remembers of its runs from one message to the next."""

from collections.abc import Callable
from dataclasses import dataclass

from flwr.app import RecordDict, UserConfig

from flwr_fsl.flower.internals import Run

# Beyond so many runs, those that have ended are forgotten. A few are kept, since a later run of
# the same series goes on with their state, as it does on a SuperNode.
RUNS_KEPT = 4


@dataclass
class RunMemory:
    """A run's `context.state`, and what the SuperLink says of the run."""

    series_id: int
    overrides: UserConfig
    state: RecordDict


class Runs:
    """The memory of each run. `look_up` gives the run with an id, or None if it is not running."""

    def __init__(self, look_up: Callable[[int], Run | None]) -> None:
        self._look_up = look_up
        self._memories: dict[int, RunMemory] = {}  # by run id, with the last one used at the end

    def memory(self, run_id: int) -> RunMemory | None:
        """The memory of a run. It is None if the run has ended before its first message."""
        memory = self._memories.pop(run_id, None)
        if memory is None:
            run = self._look_up(run_id)
            if run is None:
                return None
            memory = RunMemory(run.series_id, run.override_config, self._state_of(run.series_id))
            self._make_room()
        self._memories[run_id] = memory
        return memory

    def _state_of(self, series_id: int) -> RecordDict:
        """The state that a series' last run has left. The id 0 stands for no series."""
        for memory in reversed(self._memories.values()):
            if series_id and memory.series_id == series_id:
                return memory.state
        return RecordDict()

    def _make_room(self) -> None:
        for run_id in list(self._memories):
            if len(self._memories) < RUNS_KEPT:
                return
            if self._look_up(run_id) is None:
                del self._memories[run_id]
