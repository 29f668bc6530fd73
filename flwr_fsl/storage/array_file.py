"""Named arrays as an `.npz` file, whatever their names, and never with pickle."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_fsl.storage.files import replacing


class ArrayFile(NamedTuple):
    """What such a file holds. `np.load` reads its arrays too, and passes over the comment."""

    arrays: dict[str, NDArray[Any]]
    comment: bytes


def write(path: Path, arrays: Mapping[str, NDArray[Any]], comment: bytes) -> None:
    # `np.savez` takes the arrays' names as keywords, where they can clash with its own arguments.
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read(path: Path) -> ArrayFile:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for file_name in archive.namelist():
            name = file_name.removesuffix(".npy")
            with archive.open(file_name) as entry:
                arrays[name] = np.lib.format.read_array(entry, allow_pickle=False)
        return ArrayFile(arrays, archive.comment)
