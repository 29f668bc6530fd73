"""What ranking with a history model needs beside its trained table. Format 1."""

from pathlib import Path
from typing import Literal, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.architecture import ITEM_TABLE
from flwr_fsl.recsys.history.biases import Selection
from flwr_fsl.storage.files import write_whole
from flwr_fsl.submodels.layout import Arrays

HISTORY = "history.json"


class HistoryFile(msgspec.Struct, frozen=True, kw_only=True):
    """It lies beside a strategy's model. Only FSL with privacy has `selected` and `votes`."""

    format: Literal[1] = 1
    temperature: float
    selected: list[int] | None = None
    votes: list[float] | None = None

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """The file in a strategy's folder, or None if that has none."""
        path = folder / HISTORY
        if not path.exists():
            return None
        try:
            return msgspec.json.decode(path.read_bytes(), type=cls)
        except (OSError, msgspec.DecodeError) as error:
            raise InputError(
                f"Cannot read {path} ({error}). Delete it, and write it again with resume=true."
            ) from None

    def write(self, folder: Path) -> None:
        write_whole(folder / HISTORY, msgspec.json.encode(self))

    def ranking_table(self, model: Arrays) -> NDArray[np.float32]:
        """The embeddings and biases that rank items: (items, dim + 1)."""
        table: NDArray[np.float32] = model[ITEM_TABLE]
        if self.selected is None:
            return table
        votes = None if self.votes is None else np.array(self.votes, np.float32)
        return Selection(np.array(self.selected, np.int64), votes).applied_to(table)

    def exported(self, model: Arrays) -> Arrays:
        """The arrays from which anyone can rank as the run did."""
        temperature = np.array(self.temperature, np.float32)
        return {ITEM_TABLE: self.ranking_table(model), "temperature": temperature}
