"""What the coordinator knows of the databases, and the parts that it gives them in a plan."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np
from msgspec.structs import replace

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.protocol.batch import Rows, checksum, pack_rows, unpack_rows
from flwr_fsl.protocol.coordinator.backoff import Backoff
from flwr_fsl.protocol.coordinator.newest_commit import newest_commit
from flwr_fsl.protocol.coordinator.retries import RetryError
from flwr_fsl.protocol.growth import added_rows, renumber
from flwr_fsl.protocol.messages import Blob, Commit, Plan, Reading, Reply, Setup, Status
from flwr_fsl.protocol.store import Events, Journal

log = logging.getLogger("flwr.fsl")

# A database that has missed so many exchanges in a row is not waited for, if A allows.
_LONG_SILENCE = 4
_BEFORE_ANY_ROUND = -1


class DatabaseRoster:
    """A database is *live* if it answered its last request, and *down* otherwise.

    It is *current* if it holds every row as of the journal's last round and last growth, and
    *stale* otherwise.
    A stale database can deal and add up answers, but serves no rows until it is repaired.
    """

    def __init__(self, setup: Setup, journal: Journal, events: Events) -> None:
        self.setup = setup
        self.journal = journal
        self.events = events
        self.parameters = setup.parameters
        self.everyone = range(self.parameters.N)
        self.down: dict[int, str] = {}  # with the reason
        self.status = dict.fromkeys(self.everyone, Status())
        self.damaged: dict[int, Rows] = {}
        # These are this session's only, unlike `events.liars`: a liar may be replaced before a
        # resume.
        self.liars: set[int] = set()
        # These may have held up a read. They are the last to be asked for one, in this order.
        self.suspects: list[int] = []
        # With privacy, these have made a sum fail after clients had paid for it.
        self.wasted_answers: set[int] = set()
        self._times_suspected: Counter[int] = Counter()
        self._silences: Counter[int] = Counter()  # how many exchanges in a row each has missed
        self._repaired_in: dict[int, int] = {}  # the round of each one's last repair
        self._backoff = Backoff()

    @property
    def head(self) -> Commit | None:
        """The last commit, or None before the first sharing."""
        return self.journal.entries[-1].commit if self.journal.entries else None

    @property
    def live(self) -> list[int]:
        return [database for database in self.everyone if database not in self.down]

    def is_current(self, database: int) -> bool:
        status = self.status[database]
        has_all_rows = status.growth == self.setup.growth
        return self.head is not None and status.whole == self.head and has_all_rows

    # What the databases' replies show

    def heard(self, database: int, reply: Reply | None) -> None:
        """Take in a database's reply, or its silence."""
        if reply is None:
            self.lost(database, "no reply")
            return
        if reply.problem:
            self.lost(database, reply.problem.text)
            return
        self.down.pop(database, None)
        self._silences.pop(database, None)
        if reply.status:
            self.status[database] = reply.status
        for outcome in reply.outcomes:
            if outcome.damaged:
                self._note_damage(database, outcome.damaged)

    def lost(self, database: int, reason: str) -> None:
        """Mark a database as down. Later plans do without it until it replies again."""
        if database not in self.down:
            log.warning("Database %d dropped out: %s", database, reason)
            self.events.database_dropouts += 1
        self.down[database] = reason
        self._silences[database] += 1

    def refused(self, database: int, reason: str) -> None:
        """A database has failed its task. That marks it as down, unless being stale explains it."""
        if self.is_current(database):
            self.lost(database, reason)

    def garbled(self, database: int) -> None:
        """A reply that is no message at all. A tolerated liar keeps its part and is outvoted."""
        if self.parameters.A > 0:
            self.name_liars([database])
        else:
            self.lost(database, "its reply is malformed")

    def suspect(self, databases: Collection[int]) -> None:
        """Some of these have just held up a read. One that keeps at it ends up last of all."""
        self._times_suspected.update(databases)
        others = [database for database in self.suspects if database not in databases]
        self.suspects = others + sorted(databases, key=lambda d: self._times_suspected[d])

    def name_liars(self, databases: Iterable[int]) -> None:
        """Report databases that were outvoted, and stop the run if there are more than A."""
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
        newest = newest_commit(self.status.values(), self.parameters.A)
        if newest and newest.round > self._last_round:
            ahead = [
                database for database in self.everyone if self.status[database].whole == newest
            ]
            raise RunStoppedError(
                f"Databases {ahead} hold rounds after {self._last_round}, where the coordinator's "
                "journal ends. Move that journal away, then resume."
            )
        self._check_growths()

    def _check_growths(self) -> None:
        """Stop if the model can be read only at a size that the journal does not have."""
        fewest_readers = self.parameters.readers - self.parameters.A
        growths = Counter(status.growth for status in self.status.values() if status.whole)
        if growths[self.setup.growth] >= fewest_readers:
            return
        for growth, holders in growths.items():
            if growth and holders >= fewest_readers and not self.journal.stage_after(growth):
                raise RunStoppedError(
                    "The databases' tables have grown since the coordinator's journal ends. Move "
                    "that journal away, then resume."
                )

    def grown(self, setup: Setup) -> None:
        """Go on with the set-up of a growth that has been committed."""
        for database, rows in self.damaged.items():
            self.damaged[database] = renumber(rows, self.setup.stage.rows, setup.stage.rows)
        self.setup = setup

    def staged(self, databases: Iterable[int], before: Commit | None, commit: Commit) -> None:
        """These databases will apply the write that follows `before` with their next request."""
        for database in databases:
            whole = self.status[database].whole
            if whole == before:
                whole = commit
            self.status[database] = replace(self.status[database], whole=whole, applied=commit)

    def _note_damage(self, database: int, packed_rows: Blob) -> None:
        try:
            rows = unpack_rows(packed_rows, self.setup)
        except ValueError:
            self.name_liars([database])
            return
        known = self.damaged.get(database, rows)
        self.damaged[database] = np.union1d(known, rows)

    # Repairs

    def needs_repair(self, database: int) -> bool:
        return database in self.damaged or not self.is_current(database)

    def stale_rows(self, database: int) -> Rows:
        """The rows that a repair must bring to this database."""
        status = self.status[database]
        versions = self.journal.versions
        if status.whole and self._is_in_journal(status.whole):
            stale = versions > status.whole.round
        else:
            stale = np.ones(len(versions), bool)
        # A stale database still takes new writes, so it may have the last round's rows. That does
        # not hold for round 0, the first sharing, which can be cut short.
        if status.applied == self.head and self._last_round > 0:
            stale &= versions != self._last_round
        # After a growth that the journal does not have, only the first rows are known to be right.
        held = self.journal.stage_after(status.growth)
        held_rows = held.rows if held else self.setup.first_rows
        stale[added_rows(held_rows, self.setup.stage.rows)] = True
        if database in self.damaged:
            stale[self.damaged[database]] = True
        return np.flatnonzero(stale).astype(np.uint32)

    def grant_repair(self, database: int, urgent: bool) -> bool:
        """Whether to repair it now. It is `urgent` once the run has failed to go on without."""
        whole = self.status[database].whole
        holds = whole.round if whole else _BEFORE_ANY_ROUND
        lost_its_repair = holds < self._repaired_in.get(database, _BEFORE_ANY_ROUND)
        # Missing a round is no ground for suspicion unless databases may lie.
        suspicious = self.parameters.A > 0 or lost_its_repair or database in self.damaged
        if not suspicious:
            return True
        if not urgent and self._backoff.must_wait(database, self._last_round):
            return False
        self._backoff.count(database, self._last_round)
        return True

    def repaired(self, database: int) -> None:
        self._repaired_in[database] = self._last_round
        log.info("Database %d is repaired", database)
        self.damaged.pop(database, None)
        self.events.repairs += 1

    @property
    def _last_round(self) -> int:
        return len(self.journal.entries) - 1

    def _is_in_journal(self, commit: Commit) -> bool:
        if commit.round > self._last_round:
            return False
        return self.journal.entries[commit.round].commit == commit

    # Who does what

    def reading(self, rows: Rows, turn: int, without: Collection[int] = ()) -> Reading:
        """Choose D + 2A databases that hold these rows.

        Failing that, D + A that all agree will do. Otherwise a liar could take part in a commit,
        deny it afterwards, and so leave the model unreadable.
        """
        trusted = [d for d in _rotate(self.live, turn) if d not in self.suspects]
        suspects = [d for d in self.suspects if d not in self.down]
        able = [d for d in trusted + suspects if d not in without and self._holds(d, rows)]
        wanted = self.parameters.readers
        self.require(able, needed=wanted - self.parameters.A, state="up to date")

        # The code is decoded for D + 2A readers, so others fill the gaps. They are not asked.
        fillers = [database for database in self.everyone if database not in able]
        return Reading(
            rows=pack_rows(rows),
            readers=tuple(able + fillers)[:wanted],
            versions=checksum(self.journal.versions[rows]),
            gaps=max(0, wanted - len(able)),
        )

    def plan(
        self,
        clients: int,
        rows: Rows | None,
        turn: int,
        one_group: bool = False,
        without: Collection[int] = (),
    ) -> Plan:
        """Form teams of the live databases. They go round with `turn`, to share out the work.

        The first J + 1 teams deal. Each group of clients gets a team, which may be a dealer too.
        """
        databases = self._working_databases(turn, without)
        size = self.parameters.team_size
        starts = range(0, len(databases) - size + 1, size)
        teams = tuple(tuple(databases[start : start + size]) for start in starts)
        groups = 1 if one_group else group_count(len(teams), clients)
        return Plan(
            databases=tuple(sorted(databases)),
            dealers=teams[: self.parameters.J + 1],
            group_teams=teams[:groups],
            clients=clients,
            reading=None if rows is None else self.reading(rows, turn, without),
        )

    def require(self, able: list[int], needed: int, state: str) -> None:
        """Raise `RetryError`, with each other database's reason, unless enough are `able`."""
        if len(able) >= needed:
            return
        text = f"no quorum: {needed} databases must be {state}, but {len(able)} are"
        for database in self.everyone:
            if database not in able:
                reason = self.down.get(database, "stale or damaged")
                text += f"; database {database}: {reason}"
        raise RetryError(text, wait=True)

    def _working_databases(self, turn: int, without: Collection[int]) -> list[int]:
        """The live databases, and up to A that have long been down if the quorum needs them.

        Without the second kind, liars could stall a run by not replying. So a run that is up to A
        short of its quorum fails until those have missed `_LONG_SILENCE` exchanges, and then goes
        on. The rest of a team does the work of such a member.
        """
        databases = _rotate([d for d in self.live if d not in without], turn)
        long_gone = [d for d in sorted(self.down) if self._silences[d] >= _LONG_SILENCE]
        missing = self.parameters.quorum - len(databases)
        if 0 < missing <= min(self.parameters.A, len(long_gone)):
            self.require(databases, needed=self.parameters.readers, state="live")
            databases += long_gone[:missing]
        self.require(databases, needed=self.parameters.quorum, state="live")
        return databases

    def _holds(self, database: int, rows: Rows) -> bool:
        if not self.is_current(database):
            return False
        return database not in self.damaged or not np.isin(self.damaged[database], rows).any()


def group_count(teams: int, clients: int) -> int:
    """One group a team, while that leaves clients who can replace a lost router."""
    return min(teams, (clients + 1) // 2)


def _rotate(items: list[int], turn: int) -> list[int]:
    start = turn % max(1, len(items))
    return items[start:] + items[:start]
