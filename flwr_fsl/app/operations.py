"""The subcommands for a federation's operators: keys, the federation file and export."""

import shutil
import sys
from argparse import Namespace
from pathlib import Path

from flwr_fsl.app.commands import settings_from
from flwr_fsl.errors import InputError
from flwr_fsl.flower import keys
from flwr_fsl.flower.federation import Federation
from flwr_fsl.flower.folder import RunFolder
from flwr_fsl.storage.files import replacing


def keygen(arguments: Namespace) -> None:
    for path in arguments.paths:
        keys.generate(path)
        print(f"Wrote {path}, which must stay on its node, and {path.with_suffix('.pub')}.")


def create(arguments: Namespace) -> None:
    if not (settings := settings_from(arguments)):
        return
    _refuse_existing(arguments.output)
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


def export(arguments: Namespace) -> None:
    from flwr_fsl.app.outputs import ITEM_IDS, MODEL, Outputs, fsl_folder, refuse_sweep
    from flwr_fsl.flower.sealed_model import open_sealed

    source, output = arguments.source, arguments.output
    _refuse_existing(output)
    refuse_sweep(source)
    if not source.exists():
        raise InputError(f"{source} does not exist. Give a model.sealed, or a run's output_dir.")
    place = source.parent if source.is_file() else fsl_folder(source)
    folder = RunFolder(place.absolute())
    sealed = source if source.is_file() else folder.sealed_model
    if sealed.exists():
        federation = arguments.federation or folder.federation
        if not arguments.key or not (arguments.federation or federation.exists()):
            raise InputError(
                "This model is sealed for its owner. Give the owner's private key with --key, "
                "and the federation file with --federation."
            )
        arrays = open_sealed(sealed, key=arguments.key, federation=federation)
    elif (folder.path / MODEL).exists():
        arrays = Outputs(folder.path.parent).model(folder.path.name)
    else:
        raise InputError(f"{source} holds no finished model. Finish the run with resume=true.")

    import torch

    with replacing(output, 0o600) as file:
        torch.save({name: torch.from_numpy(array) for name, array in arrays.items()}, file)
    print(f"Wrote {output}.")
    if (folder.path / ITEM_IDS).exists():
        ids = shutil.copyfile(folder.path / ITEM_IDS, output.with_suffix(f".{ITEM_IDS}"))
        print(f"Wrote {ids}: the original id of each table row.")


def _refuse_existing(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists. Remove it, or choose another name with --output.")
