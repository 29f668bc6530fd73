"""Named arrays as an `.npz` file, whatever their names, and never with pickle."""

import zipfile
from pathlib import Path

import numpy as np

from flwr_fsl.storage.files import replacing
from flwr_fsl.submodels.layout import Arrays

# NumPy 2.0's `savez` stores its argument `allow_pickle=False` as an array, so some models on disk
# have a stray array of that name. The archive's comment marks a model that has one of its own.
_STRAY_NAME = "allow_pickle"
_NOT_STRAY_COMMENT = b"allow_pickle is part of the model"


def write_arrays(path: Path, arrays: Arrays) -> None:
    # `np.savez` takes the arrays' names as keywords, where they can clash with its own arguments.
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        if _STRAY_NAME in arrays:
            archive.comment = _NOT_STRAY_COMMENT
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read_arrays(path: Path) -> Arrays:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for file_name in archive.namelist():
            name = file_name.removesuffix(".npy")
            with archive.open(file_name) as entry:
                arrays[name] = np.lib.format.read_array(entry, allow_pickle=False)
        may_have_stray = archive.comment != _NOT_STRAY_COMMENT

    if may_have_stray and _STRAY_NAME in arrays:
        suspect = arrays[_STRAY_NAME]
        if suspect.shape == () and suspect.dtype == np.bool_:
            del arrays[_STRAY_NAME]
    return arrays
