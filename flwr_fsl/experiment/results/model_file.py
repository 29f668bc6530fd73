"""A strategy's trained arrays, as the file `model.npz`."""

from pathlib import Path

import numpy as np

from flwr_fsl.storage import array_file
from flwr_fsl.submodels.layout import Arrays

# NumPy 2.0's `savez` stores its argument `allow_pickle=False` as an array, so some models on disk
# have a stray array of that name. The archive's comment marks a model that has one of its own.
_STRAY_NAME = "allow_pickle"
_NOT_STRAY_COMMENT = b"allow_pickle is part of the model"


def write_arrays(path: Path, arrays: Arrays) -> None:
    comment = _NOT_STRAY_COMMENT if _STRAY_NAME in arrays else b""
    array_file.write(path, arrays, comment)


def read_arrays(path: Path) -> Arrays:
    arrays, comment = array_file.read(path)
    if comment != _NOT_STRAY_COMMENT and _STRAY_NAME in arrays:
        suspect = arrays[_STRAY_NAME]
        if suspect.shape == () and suspect.dtype == np.bool_:
            del arrays[_STRAY_NAME]
    return arrays
