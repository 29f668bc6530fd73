"""What a node must not forget when it restarts: the attempts that it has joined, and its budget.

Flower forgets `context.state` when a SuperNode restarts, while the node's key still opens the
envelopes of before, and its data is still the same. So both records are files. The file of
attempts is of format 1. The budget's is of format 2, and format 1 is converted as it is read.

A client may keep *spare* copies of a record in other places. All are merged whenever the
record is used, so the record follows the client when the first place changes.
"""

import copy
import hashlib
import logging
import math
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Generic, TypeVar

import msgspec
from filelock import FileLock

from flwr_fsl.errors import InputError
from flwr_fsl.protocol.privacy.accounting import Budget
from flwr_fsl.protocol.roles.attempts import Attempts
from flwr_fsl.storage import checked
from flwr_fsl.storage.files import make_folder, write_whole

log = logging.getLogger("flwr.fsl")

T = TypeVar("T")

BUDGET_NAME = "budget"  # the name of the budget's file in a state folder
_FIRST_BUDGET_HEADING = b"FSLb\x01"
_PAYMENT_ID_BYTES = 8
_OWNER_ONLY = 0o600


class Ledger(msgspec.Struct):
    """A client's budget, and the payments that add up to what it has spent.

    Each payment has an id. So copies of a ledger can be merged in any order and any number of
    times, and every payment still counts exactly once.
    """

    budget: Budget
    payments: dict[str, float] = {}

    def include(self, payments: Mapping[str, float]) -> None:
        """Count those of these payments that are not counted yet.

        Only a total of format 1 can come with two amounts, from two ages of one state folder. The
        later, larger one includes the other.
        """
        for payment, cost in payments.items():
            self.payments[payment] = max(cost, self.payments.get(payment, cost))
        self.budget.spent = math.fsum(self.payments.values())

    def note_spending(self) -> None:
        """Make a payment of whatever `budget` has been charged beyond the known payments."""
        cost = self.budget.spent - math.fsum(self.payments.values())
        if cost:
            self.include({secrets.token_hex(_PAYMENT_ID_BYTES): cost})


class RecordFile(Generic[T]):
    """How one kind of record is kept on disk."""

    kind: type[T]
    heading: bytes
    remedy: str  # what to do about an unreadable file

    @contextmanager
    def kept_in(self, path: Path | None, otherwise: T, *spares: Path) -> Iterator[T]:
        """Lend the record at `path`, or `otherwise` if there is none.

        Changes are at `path` when the block ends, or else it raises `InputError`. They are also at
        each of `spares` that can be written. Simultaneous messages take turns, even if they have
        only a spare in common.
        """
        if path is None:
            yield otherwise
            return
        with ExitStack() as locks:
            try:
                locks.enter_context(_locked(path))
                failures = _lock_spares(locks, path, spares)
                record = self._load(path) if path.exists() else otherwise
                before = None if self._is_of_earlier_format(path) else copy.deepcopy(record)
                for spare in filter(_is_visible, spares):
                    self._merge(record, self._load(spare))
                yield record
                has_changed = record != before
                if has_changed:
                    self._write(path, record)
            except OSError as error:
                raise InputError(
                    f"This node cannot write {path} ({error.strerror}). Check the free space, or "
                    "set fsl-state (the store, on a database) to a place that it can write."
                ) from None
            if not path.exists():
                return
            for spare in spares:
                failure = failures.get(spare) or self._update_spare(spare, record)
                if failure and has_changed:
                    self._report_no_spare(path, spare, failure)

    def _merge(self, record: T, other: T) -> None:
        """Add to `record` all that only `other` knows."""
        raise NotImplementedError

    def _report_no_spare(self, path: Path, spare: Path, error: OSError) -> None:
        log.debug("There is no copy of %s in %s (%s)", path, spare, error.strerror)

    def _decode(self, path: Path, data: bytes) -> T:
        if not data.startswith(self.heading):
            raise checked.ChecksumError(f"it is not of format {self.heading[-1]}")
        return checked.load(data[len(self.heading) :], self.kind)

    def _is_of_earlier_format(self, path: Path) -> bool:
        return False

    def _load(self, path: Path) -> T:
        try:
            return self._decode(path, path.read_bytes())
        except checked.ChecksumError as error:
            raise InputError(f"{path} is unreadable ({error}). {self.remedy}") from None
        except OSError as error:
            raise InputError(
                f"This node cannot read {path} ({error.strerror}). Let its user read that file."
            ) from None

    def _write(self, path: Path, record: T) -> None:
        write_whole(path, self.heading + checked.dump(record), _OWNER_ONLY)

    def _update_spare(self, spare: Path, record: T) -> OSError | None:
        """Bring a locked spare up to date. If that fails, return the cause."""
        try:
            is_current = spare.exists() and self._load(spare) == record
            if not is_current or self._is_of_earlier_format(spare):
                self._write(spare, record)
        except OSError as error:
            return error
        return None


class _AttemptsFile(RecordFile[Attempts]):
    kind = Attempts
    heading = b"FSLa\x01"
    remedy = "Delete it while no run is under way."

    def _merge(self, record: Attempts, other: Attempts) -> None:
        # Only a client keeps a spare, and a client closes no masks.
        for key, attempt in other.newest.items():
            record.newest[key] = max(attempt, record.newest.get(key, attempt))


class _BudgetFile(RecordFile[Ledger]):
    kind = Ledger
    heading = b"FSLb\x02"
    remedy = "Deleting it grants a whole new privacy budget, unless the client has a second copy."

    def _merge(self, record: Ledger, other: Ledger) -> None:
        record.include(other.payments)

    def _report_no_spare(self, path: Path, spare: Path, error: OSError) -> None:
        log.warning(
            "This node cannot write %s (%s), so only %s has all that it has spent of its privacy "
            "budget. If its fsl-state ever changes, move that folder to the new place",
            spare,
            error.strerror,
            path,
        )

    def _decode(self, path: Path, data: bytes) -> Ledger:
        if not data.startswith(_FIRST_BUDGET_HEADING):
            return super()._decode(path, data)
        # Format 1 has only the total, which becomes one payment.
        budget = checked.load(data[len(_FIRST_BUDGET_HEADING) :], Budget)
        return Ledger(budget, {_id_of_total(path, budget.spent): budget.spent})

    def _is_of_earlier_format(self, path: Path) -> bool:
        return path.exists() and path.read_bytes().startswith(_FIRST_BUDGET_HEADING)


ATTEMPTS = _AttemptsFile()
BUDGET = _BudgetFile()


def attempts_beside(store: Path) -> Path:
    """A server and a SuperNode use the same file, so a store can move between them."""
    return store.with_name(f"{store.name}.attempts")


def _id_of_total(path: Path, spent: float) -> str:
    """The payment's id for the total in a budget's file of format 1.

    It must be the same at each reading, since a file that cannot be written stays of format 1. A
    state folder is known by the first session in which each of its keys took part. So all copies
    and backups of a folder have one id, and folders that began apart have different ones.
    """
    origin = []
    if path.name == BUDGET_NAME:
        for file in sorted(path.parent.glob("*.attempts")):
            sessions = ATTEMPTS._load(file).newest
            origin.append((file.name, next(iter(sessions), "")))
    # A count with no attempts beside it can be known only by its place and its amount.
    identity = bytes(path.resolve()) + repr(spent).encode()
    if origin:
        identity = repr(origin).encode()
    return hashlib.sha256(identity).digest()[:_PAYMENT_ID_BYTES].hex()


def _lock_spares(locks: ExitStack, path: Path, spares: Iterable[Path]) -> dict[Path, OSError]:
    """Add the spares' locks to that of `path`. Return the cause for each that cannot be locked."""
    failures = {}
    # Every process takes them in the same order, so that no two wait for each other.
    for spare in sorted(spares):
        # A state folder may be the home itself, and a second lock on one file would never come.
        if os.path.realpath(spare) == os.path.realpath(path):
            continue
        try:
            locks.enter_context(_locked(spare))
        except OSError as error:
            failures[spare] = error
    return failures


def _is_visible(path: Path) -> bool:
    """Whether a file is there. A service may be forbidden even to look into its home."""
    return os.access(path, os.F_OK)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    make_folder(path.parent)
    with FileLock(path.with_name(f".{path.name}.lock")):
        yield
