"""The federation file, which pins the keys and the parameters that a node will work with.

Format 2 adds the coordinator's key, the database servers' addresses and privacy. Format 3 adds the
databases' former keys, and format 4 the transfer. A file is written in the lowest format that holds
it, so that nodes of earlier releases read it where they can.
"""

import logging
import re
import tomllib
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import msgspec
import tomli_w

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.pinned_transfer import PinnedTransfer
from flwr_fsl.protocol.parameters import Parameters, differences
from flwr_fsl.storage.files import write_whole

log = logging.getLogger("flwr.fsl")

FORMAT = 4
_ADDRESS = re.compile(
    r"""
    https?://
    ( [\w.-]+ | \[[0-9a-fA-F:.]+\] )  # The host is a name, or an IPv6 address in brackets.
    ( :\d{1,5} )?                     # The port may be left out.
    ( /[\w.~-]+ )* /?                 # A server behind a proxy may have a path.
    """,
    re.ASCII | re.VERBOSE,
)


class Federation(
    msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, dict=True
):
    """What all parties have agreed on. Keys are public keys, as text."""

    owner: str
    # A database's index is the position of its key.
    databases: tuple[str, ...]
    protocol: Parameters
    # Without a list of clients, anyone may be one.
    clients: tuple[str, ...] | None = None
    # The coordinator's key and the databases' addresses are set only if the databases are servers.
    coordinator: str | None = None
    addresses: tuple[str, ...] | None = None
    # This is what `databases` was before each replacement, the oldest first. These keys serve only
    # to open the models that were sealed at the time, in `OwnerMail`.
    former_databases: tuple[tuple[str, ...], ...] = ()
    # Without this, each run chooses how its rows travel.
    transfer: PinnedTransfer | None = None

    def __post_init__(self) -> None:
        self._check_keys()
        if self.addresses is not None:
            self._check_addresses(self.addresses)
        self._check_former_databases()
        if self.transfer is not None:
            self.transfer.check_usable(self.protocol)

    def _check_keys(self) -> None:
        all_but_clients = [self.owner, *self.databases]
        if self.coordinator is not None:
            all_but_clients.append(self.coordinator)
        for key in all_but_clients:
            keys.parse_public(key)
        if len(self.databases) != self.protocol.N:
            raise InputError(
                f"N={self.protocol.N} needs as many database keys, but there are "
                f"{len(self.databases)}. Give one for each database."
            )
        everyone = [*all_but_clients, *(self.clients or ())]
        if len(set(everyone)) < len(everyone):
            raise InputError("A key appears twice. Give every party a key of its own.")

    def _check_former_databases(self) -> None:
        other_parties = {self.owner, self.coordinator, *(self.clients or ())}
        for former in self.former_databases:
            for key in former:
                keys.parse_public(key)
            if len(former) != self.protocol.N or len(set(former)) != len(former):
                raise InputError(
                    f"Each list in former_databases needs N={self.protocol.N} different keys. "
                    "Restore the list from another party's copy, or remove it whole."
                )
            if other_parties.intersection(former):
                raise InputError(
                    "A key that a database once had cannot serve another party. Use a new key."
                )

    def _check_addresses(self, addresses: tuple[str, ...]) -> None:
        if self.coordinator is None:
            raise InputError("Database servers answer only the coordinator. Give its key too.")
        for address in addresses:
            if not _is_usable(address):
                raise InputError(
                    f"{address!r} is not a server's address. Write it as https://host:port."
                )
        different = len(set(addresses))
        if len(addresses) != self.protocol.N or different != self.protocol.N:
            raise InputError(
                f"N={self.protocol.N} needs as many different addresses, but there are "
                f"{different}. Give one for each database, in the order of their keys."
            )

    @classmethod
    def load(cls, path: Path) -> "Federation":
        text = keys.read_text(path)
        try:
            return _parse(text)
        except (ValueError, msgspec.ValidationError) as error:
            raise InputError(
                f"{path} is not a usable federation file: {str(error).rstrip('.')}. "
                "Restore it from another party's copy. For a new federation, "
                "`flwr-fsl federation create` makes one."
            ) from None

    def save(self, path: Path) -> None:
        fields = {"format": self._lowest_format(), **msgspec.to_builtins(self)}
        write_whole(path, tomli_w.dumps(fields).encode())

    def _lowest_format(self) -> int:
        if self.transfer is not None:
            return 4
        if self.former_databases:
            return 3
        if self.coordinator or self.protocol.privacy:
            return 2
        return 1

    def changed(self, **fields: Any) -> "Federation":
        """A copy with these fields, checked as a new federation is."""
        return Federation(**msgspec.structs.asdict(self) | fields)

    def succeeding(self, old: "Federation") -> "Federation":
        """A copy that remembers every list of database keys that `old` has or had."""
        history = (*old.former_databases, old.databases)
        former = tuple(earlier for earlier in history if earlier != self.databases)
        return self.changed(former_databases=former)

    def was_database(self, key: str) -> bool:
        """Whether a database had this key before some replacement."""
        return any(key in former for former in self.former_databases)

    def admits(self, client_key: str) -> bool:
        """Whether the party with this key may be a client."""
        if self.clients is not None:
            return client_key in self._client_set
        if self.was_database(client_key):
            return False
        return client_key not in (*self.databases, self.coordinator)

    @cached_property
    def _client_set(self) -> frozenset[str]:
        """`admits` is asked for every envelope, so it must not search a long list."""
        return frozenset(self.clients or ())

    def check(self, parameters: Parameters) -> None:
        """Refuse parameters that differ from the pinned ones."""
        changed = differences(self.protocol, parameters)
        if changed:
            listed = ", ".join(
                f"{name}={pinned} (not {given})" for name, (pinned, given) in changed.items()
            )
            raise InputError(f"The federation file pins {listed}. Run with the pinned values.")

    def check_stored(self, parameters: Parameters) -> None:
        """Like `check`, but only for the parameters on which a stored model depends."""
        self.check(
            msgspec.structs.replace(
                parameters,
                min_clients=self.protocol.min_clients,
                randomness=self.protocol.randomness,
            )
        )


def _is_usable(address: str) -> bool:
    if not _ADDRESS.fullmatch(address):
        return False
    try:
        url = urlsplit(address)
        # The encoding raises for a name with an empty part, and `port` for one out of range.
        host = (url.hostname or "").encode("idna")
        return bool(host) and url.port != 0
    except ValueError:
        return False


@lru_cache(maxsize=4)
def _parse(text: str) -> Federation:
    """The result is cached, because a node reads its file for every message."""
    fields = tomllib.loads(text)
    version = fields.pop("format", None)
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"it has format {version!r}, and this flwr-fsl reads up to format {FORMAT}"
        )
    return msgspec.convert(fields, Federation)


class WatchedFederation:
    """Follows a federation file as it changes, so that a database can be replaced during a run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._fingerprint = _fingerprint(path)
        self._federation = Federation.load(path)

    def current(self) -> Federation:
        """The file's contents. While it is unusable, as during a copy, the last good ones hold."""
        fingerprint = _fingerprint(self.path)
        if fingerprint != self._fingerprint:
            self._fingerprint = fingerprint
            try:
                self._federation = Federation.load(self.path)
            except InputError as error:
                log.warning("%s Its last usable version still holds", error)
        return self._federation


def _fingerprint(path: Path) -> tuple[int, ...]:
    """Numbers that change whenever the file does. A missing file has none."""
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
