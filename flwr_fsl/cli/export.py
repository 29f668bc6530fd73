"""`flwr-fsl export`: a run's model as a file for `torch.load`."""

from argparse import Namespace

from flwr_fsl.errors import InputError
from flwr_fsl.federation.run_folder import RunFolder
from flwr_fsl.storage.files import refuse_existing, replacing, write_keeping_old


def export(arguments: Namespace) -> None:
    from flwr_fsl.experiment.results.outputs import (
        ITEM_IDS,
        MODEL,
        Outputs,
        fsl_folder,
        refuse_sweep,
    )
    from flwr_fsl.federation.sealed_model import open_sealed

    source, output = arguments.source, arguments.output
    refuse_existing(output)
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
        ids = output.with_suffix(f".{ITEM_IDS}")
        write_keeping_old(ids, (folder.path / ITEM_IDS).read_bytes())
        print(f"Wrote {ids}: the original id of each table row.")
