"""What the coordinator knows of the databases, and the seats that it gives them."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import Rows, checksum, pack_rows, unpack_rows
from flwr_fsl.protocol.coordinator.backoff import Backoff
from flwr_fsl.protocol.coordinator.newest_commit import newest_commit
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.messages import Commit, Plan, Reading, Reply, Setup, Status
from flwr_fsl.protocol.store import Events, Journal

log = logging.getLogger("flwr.fsl")

# A database that has missed so many exchanges in a row is not waited for, if A allows.
_LONG_SILENCE = 4


class DatabaseRoster:
    def __init__(self, setup: Setup, journal: Journal, events: Events) -> None:
        self.setup, self.journal, self.events = setup, journal, events
        self.parameters = setup.parameters
        self.everyone = range(self.parameters.N)
        self.down: dict[int, str] = {}  # with the reason
        self.status = dict.fromkeys(self.everyone, Status())
        self.damaged: dict[int, Rows] = {}
        # Of this session only, unlike `events.liars`: a liar may be replaced before a resume.
        self.liars: set[int] = set()
        self.suspects: list[int] = []  # of holding up a read. They are asked last, in this order
        self._suspected: Counter[int] = Counter()
        self._silences: Counter[int] = Counter()
        self._repaired_in: dict[int, int] = {}
        self._backoff = Backoff()

    @property
    def head(self) -> Commit | None:
        return self.journal.entries[-1].commit if self.journal.entries else None

    @property
    def live(self) -> list[int]:
        return [database for database in self.everyone if database not in self.down]

    def is_current(self, database: int) -> bool:
        return self.head is not None and self.status[database].whole == self.head

    def heard(self, database: int, reply: Reply | None) -> None:
        """Take in a database's reply, or its silence."""
        if reply is None or reply.problem:
            self.lost(database, reply.problem.text if reply and reply.problem else "no reply")
            return
        self.down.pop(database, None)
        self._silences.pop(database, None)
        self.status[database] = reply.status or self.status[database]
        for outcome in reply.outcomes:
            if outcome.damaged:
                try:
                    rows = unpack_rows(outcome.damaged, self.setup)
                except ValueError:
                    self.name_liars([database])
                else:
                    self.damaged[database] = np.union1d(self.damaged.get(database, rows), rows)

    def lost(self, database: int, reason: str) -> None:
        if database not in self.down:
            log.warning("Database %d dropped out: %s", database, reason)
            self.events.database_dropouts += 1
        self.down[database] = reason
        self._silences[database] += 1

    def refused(self, database: int, reason: str) -> None:
        """A database failed its task. Being stale explains that, and only costs it the reads."""
        if self.is_current(database):
            self.lost(database, reason)

    def garbled(self, database: int) -> None:
        """A reply that is no message at all. A tolerated liar keeps its seats and is outvoted."""
        if self.parameters.A:
            self.name_liars([database])
        else:
            self.lost(database, "its reply is malformed")

    def suspect(self, databases: Collection[int]) -> None:
        """Some of these have just held up a read. One that keeps at it ends up last of all."""
        self._suspected.update(databases)
        others = [database for database in self.suspects if database not in databases]
        self.suspects = others + sorted(databases, key=self._suspected.__getitem__)

    def name_liars(self, databases: Iterable[int]) -> None:
        for database in sorted(set(databases) - self.liars):
            log.warning("Database %d was outvoted: it lies or is faulty", database)
            self.liars.add(database)
            self.events.liars = sorted({*self.events.liars, database})
        if len(self.liars) > self.parameters.A:
            raise RunStoppedError(
                f"Databases {sorted(self.liars)} gave wrong answers, but only A="
                f"{self.parameters.A} may. This round was not written. Replace them, then resume."
            )

    def check_journal(self) -> None:
        """Stop before a repair could overwrite a model newer than the journal."""
        known = len(self.journal.entries) - 1
        newest = newest_commit(self.status.values(), self.parameters.A)
        if newest and newest.round > known:
            ahead = [d for d, status in self.status.items() if status.whole == newest]
            raise RunStoppedError(
                f"Databases {ahead} hold rounds after {known}, where the coordinator's journal "
                "ends. Move that journal away, then resume."
            )

    def staged(self, databases: Iterable[int], before: Commit | None, commit: Commit) -> None:
        """These databases will apply the write with the next request that they get."""
        for database in databases:
            whole = self.status[database].whole
            self.status[database] = Status(commit if whole == before else whole, commit)

    def stale_rows(self, database: int) -> Rows:
        status, entries, versions = (
            self.status[database],
            self.journal.entries,
            self.journal.versions,
        )
        whole = status.whole
        known = whole and whole.round < len(entries) and entries[whole.round].commit == whole
        stale = versions > whole.round if whole and known else np.ones(len(versions), bool)
        if status.applied == self.head:
            stale &= (versions != len(entries) - 1) | (len(entries) == 1)
        if database in self.damaged:
            stale[self.damaged[database]] = True
        return np.flatnonzero(stale).astype(np.uint32)

    def needs_repair(self, database: int) -> bool:
        return database in self.damaged or not self.is_current(database)

    def grant_repair(self, database: int, urgent: bool) -> bool:
        """Whether to repair it now. It is `urgent` once the run has failed to go on without."""
        round, whole = len(self.journal.entries) - 1, self.status[database].whole
        forgetful = (whole.round if whole else -1) < self._repaired_in.get(database, -1)
        # Missing a round is no ground for suspicion unless databases may lie.
        if not (self.parameters.A or forgetful or database in self.damaged):
            return True
        if not urgent and self._backoff.must_wait(database, round):
            return False
        self._backoff.count(database, round)
        return True

    def repaired(self, database: int) -> None:
        self._repaired_in[database] = len(self.journal.entries) - 1
        log.info("Database %d is repaired", database)
        self.damaged.pop(database, None)
        self.events.repairs += 1

    def reading(self, rows: Rows, turn: int, without: Collection[int] = ()) -> Reading:
        """Choose D + 2A databases that hold these rows.

        Failing that, D + A that all agree will do. Otherwise a liar could take part in a commit,
        deny it afterwards, and so leave the model unreadable.
        """
        trusted = [d for d in _rotate(self.live, turn) if d not in self.suspects]
        able = [
            database
            for database in trusted + [d for d in self.suspects if d not in self.down]
            if database not in without
            and self.is_current(database)
            and not (database in self.damaged and np.isin(self.damaged[database], rows).any())
        ]
        seats = self.parameters.readers
        self.require(able, seats - self.parameters.A, "up to date")
        readers = (*able, *(database for database in self.everyone if database not in able))[:seats]
        versions = checksum(self.journal.versions[rows])
        return Reading(pack_rows(rows), readers, versions, gaps=max(0, seats - len(able)))

    def plan(self, clients: int, rows: Rows | None, turn: int, one_group: bool = False) -> Plan:
        """Seat the live databases. Seats go round with `turn`, to share out the work.

        Up to A seats may go to databases that have long been silent, or liars could stall a run
        by saying nothing. The others in the team outvote them, or else the attempt fails.
        """
        live, size = _rotate(self.live, turn), self.parameters.team_size
        silent = [d for d in sorted(self.down) if self._silences[d] >= _LONG_SILENCE]
        missing = self.parameters.quorum - len(live)
        if 0 < missing <= min(self.parameters.A, len(silent)):
            self.require(live, self.parameters.readers, "live")
            live += silent[:missing]
        self.require(live, self.parameters.quorum, "live")
        teams = tuple(tuple(live[i : i + size]) for i in range(0, len(live) - size + 1, size))
        return Plan(
            databases=tuple(sorted(live)),
            dealers=teams[: self.parameters.J + 1],
            group_teams=teams[: 1 if one_group else group_count(len(teams), clients)],
            clients=clients,
            reading=None if rows is None else self.reading(rows, turn),
        )

    def require(self, able: list[int], needed: int, state: str) -> None:
        if len(able) < needed:
            reasons = "".join(
                f"; database {d}: {self.down.get(d, 'stale or damaged')}"
                for d in self.everyone
                if d not in able
            )
            raise RetryError(
                f"no quorum: {needed} databases must be {state}, but {len(able)} are{reasons}",
                wait=True,
            )


def group_count(teams: int, clients: int) -> int:
    """One group a team, while that leaves clients who can replace a lost router."""
    return min(teams, (clients + 1) // 2)


def _rotate(items: list[int], turn: int) -> list[int]:
    turn %= max(1, len(items))
    return items[turn:] + items[:turn]
