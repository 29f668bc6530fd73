"""`flwr-fsl federation add-client` and `remove-client`: change who may be a client."""

import sys
from argparse import Namespace

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.federation.federation_file import Federation


def add_client(arguments: Namespace) -> None:
    """List further clients. A file that listed none then admits only these."""
    file = arguments.file
    old = Federation.load(file)
    listed = old.clients or ()
    given = _public_keys(arguments.client)
    added = [key for key in given if key not in listed]
    if old.clients is None and len(added) < old.protocol.min_clients:
        raise InputError(
            f"{file} lists no clients, so anyone may join, and a list would shut out all who are "
            f"not on it. To begin one, give --client for every client, and for at least "
            f"protocol.min_clients={old.protocol.min_clients}."
        )
    if not added:
        print(f"{file} lists every one of these clients already, and is unchanged.")
        return
    old.changed(clients=(*listed, *added)).save(file)
    if old.clients is None:
        print("From now on, only the listed clients may join.")
    print(
        f"{file} now lists {len(listed) + len(added):,} clients. Give a copy to every database "
        "and to each new client, and then to the coordinator. Nothing needs a restart."
    )


def remove_client(arguments: Namespace) -> None:
    """Take clients off the list, even if too few are then left to train."""
    file = arguments.file
    old = Federation.load(file)
    if old.clients is None:
        raise InputError(
            f"{file} lists no clients, so anyone may join, under any key. List those who stay "
            "with `flwr-fsl federation add-client`, which shuts out all others."
        )
    removed = _public_keys(arguments.client)
    for key, source in removed.items():
        if key not in old.clients:
            raise InputError(
                f"{source} is not a client in {file}, which is unchanged. Give a key from its "
                "list `clients`, or that key's .pub file."
            )
    remaining = tuple(key for key in old.clients if key not in removed)
    old.changed(clients=remaining).save(file)
    print(
        f"{file} now lists {len(remaining):,} clients. Give a copy to the coordinator and to every "
        "database. A database serves a removed client until it has that copy. Nothing needs a "
        "restart."
    )
    if len(remaining) < old.protocol.min_clients:
        print(
            f"Warning: a sum needs protocol.min_clients={old.protocol.min_clients}, so no round "
            "can be trained until you add a client.",
            file=sys.stderr,
        )


def _public_keys(sources: list[str]) -> dict[str, str]:
    """Each distinct key, with the file or the text that it came from."""
    return {keys.load_public(source): source for source in sources}
