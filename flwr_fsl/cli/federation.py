"""`flwr-fsl federation`: makes and changes the federation file."""

import sys
from argparse import Namespace

from flwr_fsl.cli.overrides import settings_from
from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.storage.files import refuse_existing


def create(arguments: Namespace) -> None:
    if not (settings := settings_from(arguments)):
        return
    refuse_existing(arguments.output)
    clients = tuple(map(keys.load_public, arguments.client)) if arguments.client else None
    if clients and len(clients) < (fewest := settings.parameters.min_clients):
        raise InputError(
            f"A sum needs protocol.min_clients={fewest}. List at least as many clients."
        )
    databases = tuple(map(keys.load_public, arguments.database))
    owner, parameters = keys.load_public(arguments.owner), settings.parameters
    pinned = Federation(owner, databases, parameters, clients)
    if arguments.coordinator or arguments.address:
        pinned = _with_servers(pinned, arguments)
    pinned.save(arguments.output)
    print(f"Wrote {arguments.output}. Give every party a copy.")
    if clients is None:
        print("It lists no clients, so anyone who can join the SuperLink can read the model.")
        print(
            "Warning: anyone who can join the SuperLink can read the model. To admit only known "
            f"clients, remove {arguments.output} and create it again with --client KEY.pub for "
            "each of them.",
            file=sys.stderr,
        )


def servers(arguments: Namespace) -> None:
    _with_servers(Federation.load(arguments.file), arguments).save(arguments.file)
    print(
        f"{arguments.file} now has the servers. Give every party a copy. Stop any database "
        "SuperNodes, then run `flwr-fsl serve` with the same keys and stores."
    )


def replace(arguments: Namespace) -> None:
    old, index = Federation.load(arguments.file), arguments.database
    if not 0 <= index < len(old.databases):
        raise InputError(f"There is no database {index}. Use 0 to {len(old.databases) - 1}.")
    if arguments.address and not old.addresses:
        raise InputError(f"The databases of {arguments.file} are nodes. Leave out --address.")
    databases, addresses = list(old.databases), list(old.addresses or ())
    databases[index] = keys.load_public(arguments.key)
    if arguments.address:
        addresses[index] = arguments.address
    new = old.changed(databases=tuple(databases), addresses=tuple(addresses) or None)
    new.succeeding(old).save(arguments.file)
    if databases[index] not in old.databases and old.was_database(databases[index]):
        print("Warning: this key was replaced before, and is now trusted again.", file=sys.stderr)
    print(
        f"Database {index} has its new key in {arguments.file}. Give every party a copy, then "
        "start the new database. Training rebuilds its shares."
    )


def _with_servers(pinned: Federation, arguments: Namespace) -> Federation:
    if not (arguments.coordinator and arguments.address):
        raise InputError("Database servers need --coordinator, and an --address for each.")
    coordinator = keys.load_public(arguments.coordinator)
    return pinned.changed(coordinator=coordinator, addresses=tuple(arguments.address))
