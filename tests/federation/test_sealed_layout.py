"""Whoever can write to a sealed model cannot change how its numbers are read."""

import pytest
from msgspec.structs import replace

from flwr_fsl import InputError
from flwr_fsl.federation import sealed_model
from flwr_fsl.submodels.layout import Layout
from tests.federation.test_former_keys import STORED_RUNS, stored

EDITS = {"fraction_bits": 3, "dtype": "int8", "names": ("another",), "shape": (2**40, 2)}


def describe_as(sealed, layout):
    """Write another first record, and leave the pieces as they are."""
    with sealed.path.open("rb") as file:
        heading = file.read(len(b"FSLx") + 1)
        description = sealed_model._read_record(file, sealed_model._Description)
        pieces = file.read()
    with sealed.path.open("wb") as file:
        file.write(heading)
        sealed_model._write_record(file, replace(description, layout=layout))
        file.write(pieces)


@pytest.mark.parametrize("run", STORED_RUNS)
def test_an_edited_description_is_refused(run, tmp_path):
    sealed = stored(run, tmp_path)
    description, _ = sealed.contents()
    layout = description.layout
    first, *others = layout.tables
    for field, value in EDITS.items():
        edited = replace(first, **{field: value})
        describe_as(sealed, replace(layout, tables=(edited, *others)))
        with pytest.raises(InputError, match="description of the arrays has been altered"):
            sealed.open()

    # As a control, the file opens once the true description is written in the same way.
    describe_as(sealed, layout)
    assert first.name in sealed.open()


def test_a_description_with_no_shares_is_no_model(tmp_path):
    sealed = stored("2/run", tmp_path)
    empty = Layout(tables=(), dense=(), private=(), order=())
    sealed_model.write_sealed(sealed.path, run=1, layout=empty, pieces=[])
    with pytest.raises(InputError, match="Cannot open"):
        sealed.open()
