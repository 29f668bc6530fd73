"""The federation file, which pins the keys and the parameters that a node will work with.

Format 2 adds the coordinator's key, the database servers' addresses and privacy. A file that has
none of those is written as format 1, which nodes of every release read.
"""

import logging
import re
import tomllib
from functools import lru_cache
from pathlib import Path
from urllib.parse import urlsplit

import msgspec
import tomli_w

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.protocol.parameters import Parameters, differences
from flwr_fsl.storage.files import write_whole

log = logging.getLogger("flwr.fsl")

FORMAT = 2
_ADDRESS = re.compile(r"https?://([\w.-]+|\[[0-9a-fA-F:.]+\])(:\d{1,5})?(/[\w.~-]+)*/?", re.ASCII)


class Federation(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    owner: str
    databases: tuple[str, ...]
    protocol: Parameters
    clients: tuple[str, ...] | None = None  # None admits anyone
    # Only where the databases are servers:
    coordinator: str | None = None
    addresses: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        named = [self.owner, *self.databases]
        named += [] if self.coordinator is None else [self.coordinator]
        for key in named:
            keys.parse_public(key)
        if len(self.databases) != self.protocol.N:
            raise InputError(
                f"N={self.protocol.N} needs as many database keys, but there are "
                f"{len(self.databases)}. Give one for each database."
            )
        if len({*named, *(self.clients or ())}) < len(named) + len(self.clients or ()):
            raise InputError("A key appears twice. Give every party a key of its own.")
        if self.addresses is not None:
            self._check_addresses(self.addresses)

    def _check_addresses(self, addresses: tuple[str, ...]) -> None:
        if self.coordinator is None:
            raise InputError("Database servers answer only the coordinator. Give its key too.")
        for address in addresses:
            try:
                url = urlsplit(address)
                host = (url.hostname or "").encode("idna")
                usable = _ADDRESS.fullmatch(address) and host and url.port != 0
            except ValueError:
                usable = False
            if not usable:
                raise InputError(
                    f"{address!r} is not a server's address. Write it as https://host:port."
                )
        if not len(addresses) == len(set(addresses)) == self.protocol.N:
            raise InputError(
                f"N={self.protocol.N} needs as many different addresses, but there are "
                f"{len(set(addresses))}. Give one for each database, in the order of their keys."
            )

    @classmethod
    def load(cls, path: Path) -> "Federation":
        text = keys.read_text(path)
        try:
            return _parse(text)
        except (ValueError, msgspec.ValidationError) as error:
            raise InputError(
                f"{path} is not a usable federation file: {str(error).rstrip('.')}. "
                "`flwr-fsl federation create` makes one."
            ) from None

    def save(self, path: Path) -> None:
        version = FORMAT if self.coordinator or self.protocol.privacy else 1
        write_whole(path, tomli_w.dumps({"format": version, **msgspec.to_builtins(self)}).encode())

    def admits(self, client_key: str) -> bool:
        if self.clients is not None:
            return client_key in self.clients
        return client_key not in (*self.databases, self.coordinator)

    def check(self, parameters: Parameters) -> None:
        if changed := differences(self.protocol, parameters):
            listed = ", ".join(
                f"{name}={ours} (not {theirs})" for name, (ours, theirs) in changed.items()
            )
            raise InputError(f"The federation file pins {listed}. Run with the pinned values.")


@lru_cache(maxsize=4)
def _parse(text: str) -> Federation:
    """A node reads its file for every message."""
    fields = tomllib.loads(text)
    if (found := fields.pop("format", None)) not in range(1, FORMAT + 1):
        raise ValueError(f"it has format {found!r}, and this flwr-fsl reads up to format {FORMAT}")
    return msgspec.convert(fields, Federation)


class WatchedFederation:
    """Follows a federation file as it changes, so that a database can be replaced during a run."""

    def __init__(self, path: Path) -> None:
        self.path, self._stamp = path, _stamp(path)
        self._federation = Federation.load(path)

    def current(self) -> Federation:
        """While the file is unusable, as in the middle of a copy, the last good one holds."""
        if (stamp := _stamp(self.path)) != self._stamp:
            self._stamp = stamp
            try:
                self._federation = Federation.load(self.path)
            except InputError as error:
                log.warning("%s Its last usable version still holds", error)
        return self._federation


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
