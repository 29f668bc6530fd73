"""`flwr-fsl federation`: makes and changes the federation file."""

import sys
from argparse import Namespace
from pathlib import Path

from flwr_fsl.cli.overrides import settings_from
from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.federation.pinned_transfer import PinnedTransfer
from flwr_fsl.storage.files import refuse_existing


def create(arguments: Namespace) -> None:
    """Write a new file that pins these keys and parameters."""
    settings = settings_from(arguments)
    if settings is None:
        return
    refuse_existing(arguments.output)
    parameters = settings.parameters
    clients = _listed_clients(arguments.client, parameters.min_clients)
    databases = tuple(keys.load_public(source) for source in arguments.database)
    owner = keys.load_public(arguments.owner)
    pinned = Federation(owner, databases, parameters, clients)
    if arguments.coordinator or arguments.address:
        pinned = _with_servers(pinned, arguments)
    pinned = _with_transfer(pinned, arguments)
    pinned.save(arguments.output)
    print(f"Wrote {arguments.output}. Give every party a copy.")
    if clients is None:
        _warn_that_anyone_may_join(arguments.output)


def servers(arguments: Namespace) -> None:
    """Put the coordinator's key and the servers' addresses into an existing file."""
    pinned = Federation.load(arguments.file)
    _with_servers(pinned, arguments).save(arguments.file)
    print(
        f"{arguments.file} now has the servers. Give every party a copy. Stop any database "
        "SuperNodes, then run `flwr-fsl serve` with the same keys and stores."
    )


def pin(arguments: Namespace) -> None:
    """Pin the transfer in an existing file, or leave it to each run again."""
    pinned = _with_transfer(Federation.load(arguments.file), arguments)
    pinned.save(arguments.file)
    print(f"{arguments.file} now pins {pinned.transfer or 'no transfer'}. Give every party a copy.")


def replace(arguments: Namespace) -> None:
    """Give one database a new key, and perhaps a new address. The file remembers the old key."""
    old = Federation.load(arguments.file)
    index = arguments.database
    if not 0 <= index < len(old.databases):
        raise InputError(f"There is no database {index}. Use 0 to {len(old.databases) - 1}.")
    addresses = old.addresses
    if arguments.address:
        if not addresses:
            raise InputError(f"The databases of {arguments.file} are nodes. Leave out --address.")
        addresses = _with_entry(addresses, index, arguments.address)
    key = keys.load_public(arguments.key)
    new = old.changed(databases=_with_entry(old.databases, index, key), addresses=addresses)
    new.succeeding(old).save(arguments.file)
    if key not in old.databases and old.was_database(key):
        print("Warning: this key was replaced before, and is now trusted again.", file=sys.stderr)
    print(
        f"Database {index} has its new key in {arguments.file}. Give every party a copy, then "
        "start the new database. Unless it keeps the old store, training rebuilds its shares."
    )


def _listed_clients(sources: list[str] | None, min_clients: int) -> tuple[str, ...] | None:
    """The clients' public keys, or None if anyone may join."""
    if not sources:
        return None
    clients = tuple(keys.load_public(source) for source in sources)
    if len(clients) < min_clients:
        raise InputError(
            f"A sum needs protocol.min_clients={min_clients}. List at least as many clients."
        )
    return clients


def _warn_that_anyone_may_join(file: Path) -> None:
    print("It lists no clients, so anyone who can join the SuperLink can read the model.")
    print(
        "Warning: anyone who can join the SuperLink can read the model. To admit only known "
        f"clients, remove {file} and create it again with --client KEY.pub for each of them.",
        file=sys.stderr,
    )


def _with_servers(pinned: Federation, arguments: Namespace) -> Federation:
    if not arguments.coordinator or not arguments.address:
        raise InputError("Database servers need --coordinator, and an --address for each.")
    coordinator = keys.load_public(arguments.coordinator)
    return pinned.changed(coordinator=coordinator, addresses=tuple(arguments.address))


def _with_transfer(pinned: Federation, arguments: Namespace) -> Federation:
    most_rows = _most_rows(arguments.max_rows)
    if arguments.transfer != "any":
        return pinned.changed(transfer=PinnedTransfer(arguments.transfer, most_rows))
    if most_rows is not None:
        raise InputError("--max-rows is the bound of own rows. Add --transfer own_rows.")
    return pinned.changed(transfer=None)


def _most_rows(given: list[str] | None) -> int | dict[str, int] | None:
    """The values of --max-rows: one number for all tables, or one for each that is named."""
    if not given:
        return None
    if len(given) == 1 and given[0].isdecimal():
        return int(given[0])
    by_table = {}
    for text in given:
        table, _, number = text.rpartition("=")
        if not table or not number.isdecimal():
            raise InputError(
                f"--max-rows {text} cannot be used. Give one number, as in --max-rows 200, or one "
                "for each table, as in --max-rows item.weight=200."
            )
        by_table[table] = int(number)
    return by_table


def _with_entry(entries: tuple[str, ...], index: int, entry: str) -> tuple[str, ...]:
    changed = list(entries)
    changed[index] = entry
    return tuple(changed)
