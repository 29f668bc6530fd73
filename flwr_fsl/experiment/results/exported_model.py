"""The file that `flwr-fsl export` writes: a state dict, for `torch.load(weights_only=True)`.

What only `flwr-fsl recommend` needs is in the dict's `_metadata`, where torch keeps such notes
itself, so that the keys stay those of the model. A file without these notes still serves.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.results.outputs import ITEM_IDS
from flwr_fsl.recsys.architecture import ITEM_TABLE, Architecture, ModelName
from flwr_fsl.recsys.dataset import Ints
from flwr_fsl.storage.files import OWNER_ONLY, replacing
from flwr_fsl.submodels.layout import Arrays

TEMPERATURE = "temperature"  # Only the history model has this array.
_NOTES = "flwr-fsl"


@dataclass(frozen=True, eq=False)
class ExportedModel:
    """A trained model's shared arrays.

    Attributes:
        model_id: The id by which clients' state folders know the run, if the export could tell.
        selected: With privacy, the items that were trained.
        ids_digest: The `digest_of` the item ids that were exported with it, if any were.
    """

    arrays: Arrays
    model_id: str | None = None
    selected: Ints | None = None
    ids_digest: str | None = None

    def save(self, path: Path) -> None:
        import torch  # It loads slowly, so any refusal comes before it.

        state: Any = OrderedDict()
        for name, array in self.arrays.items():
            state[name] = torch.from_numpy(array)
        selected = None if self.selected is None else torch.from_numpy(self.selected)
        notes = {"model_id": self.model_id, "selected": selected, "ids_digest": self.ids_digest}
        state._metadata = {_NOTES: notes}
        with replacing(path, mode=OWNER_ONLY) as file:
            torch.save(state, file)

    @classmethod
    def load(cls, path: Path) -> "ExportedModel":
        import torch

        try:
            state = torch.load(path, weights_only=True)
            arrays = {name: tensor.numpy() for name, tensor in state.items()}
            notes = getattr(state, "_metadata", {}).get(_NOTES, {})
            selected = notes["selected"].numpy() if notes.get("selected") is not None else None
        except OSError:
            raise
        except Exception:
            raise InputError(
                f"{path} is not an exported model. Make one with `flwr-fsl export`, from a "
                "model.sealed or a run's output_dir."
            ) from None
        return cls(arrays, notes.get("model_id"), selected, notes.get("ids_digest"))

    def architecture(self) -> Architecture:
        """The built-in model that has just these arrays."""
        name: ModelName = "mf"
        if TEMPERATURE in self.arrays:
            name = "history"
        elif len(self.arrays) > 1:
            name = "neumf"
        shapes = {key: array.shape for key, array in self.arrays.items() if key != TEMPERATURE}
        match shapes.get(ITEM_TABLE):
            case (items, width) if Architecture(name, width - 1).shapes(items) == shapes:
                return Architecture(name, width - 1)
        raise InputError(
            "This is none of the built-in models, so only your own code can rank with it. Load it "
            "with torch.load, and a client's part with flwr_fsl.private_arrays."
        )


def item_ids_beside(model: Path) -> Path:
    """The file that has the original id of each row of an exported model's tables."""
    return model.with_suffix(f".{ITEM_IDS}")


def digest_of(item_ids: Sequence[str]) -> str:
    return hashlib.sha256(msgspec.json.encode(item_ids)).hexdigest()


def read_item_ids(model_file: Path, model: ExportedModel) -> list[str]:
    path = item_ids_beside(model_file)
    rows = len(model.arrays[ITEM_TABLE])
    remedy = (
        "`flwr-fsl export` writes it if the run's .json files are beside the model that it opens. "
        "Keep the two files together."
    )
    try:
        item_ids = msgspec.json.decode(path.read_bytes(), type=list[str])
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(f"Cannot read the item ids in {path} ({error}). {remedy}") from None
    if len(item_ids) != rows:
        raise InputError(f"{path} has {len(item_ids):,} ids for {rows:,} rows. {remedy}")
    if model.ids_digest not in (None, digest_of(item_ids)):
        raise InputError(f"{path} has the ids of another export. {remedy}")
    return item_ids
