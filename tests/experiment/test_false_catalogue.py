"""What a coordinator learns without privacy, by giving one client a catalogue of its own."""

import pytest

from flwr_fsl.experiment import comparison
from flwr_fsl.experiment.own_data.catalogue import CATALOGUE, CatalogueGrid
from flwr_fsl.flower.calls import CONFIG_RECORD
from flwr_fsl.storage.journal import RoundJournal
from tests.experiment.own_files import ITEMS, Shops, interactions_of

pytestmark = pytest.mark.usefixtures("no_pauses")


def total_examples(path, guess):
    """Client 0 alone is told that the last row, which no client uses, is the item `guess`."""
    shops = Shops(path)
    shops.catalogue.write_text("\n".join([*ITEMS, "unsold"]) + "\n")
    for client, item in enumerate(["first-secret", "second-secret"]):
        shops.write(client, [*interactions_of(client), (f"user-{client}-a0", item, 0)])
    grid = shops.grid()
    false = CatalogueGrid(grid, [*ITEMS, guess])

    def swap_catalogue(message):
        is_target = grid.partition_of(message.metadata.dst_node_id) == 0
        if is_target and CONFIG_RECORD in message.content:
            message.content[CONFIG_RECORD][CATALOGUE] = false.digest
            message.content[CATALOGUE] = false._record

    grid.on_request = swap_catalogue
    shops.train("rounds=1", grid=grid)
    return RoundJournal(path / "run/fsl/journal.sqlite").entries[-1].examples


def test_a_false_catalogue_shows_whether_one_client_has_an_unlisted_item(tmp_path, monkeypatch):
    monkeypatch.setattr(comparison._Comparison, "_draw", lambda *_: None)
    usual = total_examples(tmp_path / "true", guess="unsold")
    assert total_examples(tmp_path / "its own", guess="first-secret") == usual + 1
    assert total_examples(tmp_path / "another's", guess="second-secret") == usual
