"""The names by which messages refer to parties. Any name that is not given here is a client's."""

from typing import Annotated, TypeAlias

from msgspec import Meta

Address: TypeAlias = Annotated[str, Meta(max_length=128)]
# The clients of a sum, group by group. A group may be empty.
Groups: TypeAlias = tuple[tuple[Address, ...], ...]

OWNER = "owner"
COORDINATOR = "coordinator"
_DATABASE_PREFIX = "database-"


def database_address(index: int) -> str:
    return f"{_DATABASE_PREFIX}{index}"


def database_index(address: str) -> int | None:
    """The index in a database's address, or None for any other party."""
    if not address.startswith(_DATABASE_PREFIX):
        return None
    digits = address.removeprefix(_DATABASE_PREFIX)
    return int(digits) if digits.isdecimal() else None


def clients_in(groups: Groups) -> list[str]:
    """The clients of all groups, in order."""
    return [client for group in groups for client in group]
