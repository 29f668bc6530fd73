"""The coordinator of a run with differential privacy: one selection, then rounds without unions."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from flwr_fsl.coding.randomness import Source
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import Rows, pack_rows, unpack_rows
from flwr_fsl.protocol.coordinator.attempt import Terms
from flwr_fsl.protocol.coordinator.coordinator import Coordinator
from flwr_fsl.protocol.coordinator.dp_round import DPRound, SpareWatch
from flwr_fsl.protocol.coordinator.masked_sum import Sum
from flwr_fsl.protocol.coordinator.paid_sum import PaidSum
from flwr_fsl.protocol.coordinator.retries import WithheldError
from flwr_fsl.protocol.coordinator.retry_state import RetryState
from flwr_fsl.protocol.coordinator.scheduler import Network
from flwr_fsl.protocol.coordinator.spending import Spending
from flwr_fsl.protocol.coordinator.training_round import Sampler, Training, TrainingRound, Written
from flwr_fsl.protocol.messages import Blob, Noise, Phase, Setup
from flwr_fsl.protocol.parameters import MAX_CLIENTS
from flwr_fsl.protocol.privacy.calibration import louder, noise_factor
from flwr_fsl.protocol.privacy.selection import Votes, pack_votes, unpack_votes
from flwr_fsl.protocol.store import Entry, Journal, Selected


def selected_rows(journal: Journal, setup: Setup) -> Rows | None:
    """The run's rows, or None if they have yet to be selected. An empty selection is none."""
    selection = _last_selection(journal)
    if selection is None:
        return None
    rows = unpack_rows(Blob(selection.rows), setup)
    return rows if len(rows) else None


def selected_votes(journal: Journal) -> bytes:
    """The packed votes of the run's rows, or nothing if they are not known."""
    selection = _last_selection(journal)
    return selection.votes if selection else b""


def _last_selection(journal: Journal) -> Selected | None:
    for record in reversed(journal.privacy):
        if isinstance(record, Selected):
            return record
    return None


class DPCoordinator(Coordinator):
    """Its `Training` has the noise of a write. Its samplers return all who are connected."""

    def __init__(
        self,
        setup: Setup,
        network: Network,
        journal: Journal,
        random: Source,
        training: Training,
    ) -> None:
        super().__init__(setup, network, journal, random, training)
        assert setup.parameters.privacy
        self.spending = Spending(journal, setup.parameters.privacy, setup.parameters.min_clients)
        self._spare_watch = SpareWatch(self.spending, training)
        # The databases that did all of their part in this session's last paid sum.
        self._reliable: set[int] = set()
        self._rehearse_until = 0  # the last round that is rehearsed, whatever else is known
        self._dropouts = self.events.database_dropouts  # as of the last paid sum

    @property
    def noise_factor(self) -> float:
        """By how much the writes' noise is raised, to make up for votes that were repeated."""
        return noise_factor(self.spending.most_votes)

    @property
    def write_noise(self) -> Noise:
        assert self._training.noise
        return louder(self._training.noise, self.noise_factor)

    def select(
        self, clients: Callable[[], Sequence[str]], noise: Noise | None, frozen: Sequence[int] = ()
    ) -> Rows:
        """Find the run's rows, unless that has been done. Without `noise`, there is no vote."""
        rows = selected_rows(self.journal, self.setup)
        if rows is not None:
            return rows
        # A journal that was rebuilt has lost the selection. But every write that trained had all
        # of the selected rows, and no others.
        rows = np.flatnonzero(self.journal.versions).astype(np.uint32)
        votes = None
        if len(rows) == 0 and noise:
            rows, votes = self._vote(clients, noise)
        elif len(rows) == 0:
            rows = np.arange(self.setup.rows, dtype=np.uint32)
        kept = ~np.isin(rows, frozen)
        rows = rows[kept]
        if len(rows) == 0:
            raise RunStoppedError(
                "Privacy has selected no row, so nothing could be trained. Give the model a row "
                "that is no padding row, or a dense array."
            )
        packed_votes = b"" if votes is None else pack_votes(votes[kept])
        self.journal.add_privacy(Selected(pack_rows(rows).data, packed_votes))
        return rows

    def train(self, sample: Sampler, another: bool = False, idle: bool = False) -> Entry:
        """Run and commit the next round. There is no union that could travel ahead."""
        return super().train(sample, another=False, idle=idle)

    def _commit(self, written: Written) -> Entry:
        if not written.void:
            self._note_databases(written.sum)
        return super()._commit(written)

    def _new_round(self, number: int, sample: Sampler) -> TrainingRound:
        selected = selected_rows(self.journal, self.setup)
        assert selected is not None
        round = DPRound(
            self.scheduler,
            number,
            connected=sample,
            training=replace(self._training, noise=self.write_noise),
            spending=self.spending,
            spare_watch=self._spare_watch,
            selected=selected,
        )
        all_are_reliable = self._reliable.issuperset(self.roster.live)
        round.retries.rehearsed = all_are_reliable and number > self._rehearse_until
        return round

    def _note_databases(self, result: Sum) -> None:
        """Take in how the databases did, in a paid sum and in the attempts before it.

        A database may fail in one role only, and the roles go round. So after any trouble, as
        many rounds are rehearsed as there are databases.
        """
        self._reliable = result.reliable
        some_dropped_out = self.events.database_dropouts > self._dropouts
        self._dropouts = self.events.database_dropouts
        if some_dropped_out or result.reliable != result.planned:
            self._rehearse_until = len(self.journal.entries) + self.setup.parameters.N

    def _vote(self, connected: Callable[[], Sequence[str]], noise: Noise) -> tuple[Rows, Votes]:
        # Databases keep a selection's masks only while its round is the last that is committed.
        terms = Terms(round=len(self.journal.entries) - 1, phase=Phase.SELECT, noise=noise)
        retries = RetryState()
        paid_sum = PaidSum(self.scheduler, self.spending, terms, retries)

        def try_voting() -> Sum:
            clients = connected()
            if not retries.unfinished:
                self._check_that_enough_can_vote(clients, noise.cost)
            flow = paid_sum.run(clients, choose=lambda able: able[:MAX_CLIENTS])
            try:
                return self.scheduler.run(flow)
            except WithheldError as error:
                retries.shortages += 1
                if retries.out_of_patience:
                    raise _cannot_vote_again(error, retries) from None
                raise

        result = self._persist("The selection of rows", try_voting, retries)
        self._note_databases(result)
        rows = unpack_rows(result.opened.rows, self.setup)
        packed = result.opened.votes.data if result.opened.votes else b""
        return rows, unpack_votes(packed, count=len(rows))

    def _check_that_enough_can_vote(self, clients: Sequence[str], cost: float) -> None:
        able = self.spending.able(clients, cost)
        fewest = self.setup.parameters.min_clients
        if len(able) < fewest <= len(clients):
            raise RunStoppedError(
                f"The selection of rows needs min_clients={fewest} votes, but the budget of "
                f"privacy.epsilon={self.spending.privacy.epsilon:g} is spent for "
                f"{len(clients) - len(able)} of the {len(clients)} clients. A budget lasts across "
                "runs, so go on with other clients."
            )


def _cannot_vote_again(error: WithheldError, retries: RetryState) -> RunStoppedError:
    """Unlike a round, the selection cannot be skipped."""
    return RunStoppedError(
        f"The selection of rows was cut off at its last steps, and {error}. Bring back "
        f"{', '.join(sorted(retries.absences))} and resume. If that cannot be done, start a new "
        "run in another directory: nothing has been trained yet."
    )
