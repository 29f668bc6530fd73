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
    Federation(keys.load_public(arguments.owner), databases, settings.parameters, clients).save(
        arguments.output
    )
    print(f"Wrote {arguments.output}. Give every node and the coordinator a copy.")
    if clients is None:
        print("It lists no clients, so anyone who can join the SuperLink can read the model.")
        print(
            "Warning: anyone who can join the SuperLink can read the model. To admit only known "
            f"clients, remove {arguments.output} and create it again with --client KEY.pub for "
            "each of them.",
            file=sys.stderr,
        )


def replace(arguments: Namespace) -> None:
    old, index = Federation.load(arguments.file), arguments.database
    if not 0 <= index < len(old.databases):
        raise InputError(f"There is no database {index}. Use 0 to {len(old.databases) - 1}.")
    databases = (
        *old.databases[:index],
        keys.load_public(arguments.key),
        *old.databases[index + 1 :],
    )
    Federation(old.owner, databases, old.protocol, old.clients).save(arguments.file)
    print(
        f"Database {index} has its new key in {arguments.file}. Give every node and the "
        "coordinator a copy, then start the new node. Training rebuilds its shares."
    )
