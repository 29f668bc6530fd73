"""Spellings of one id are joined, other ids stay apart, and the work grows with their number."""

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader import ids
from tests.recsys.files import json_lines, notes, parquet

FLOATS = {"user": [12.0, 3, 12], "item": [1] * 3}
ANONYMOUS = (
    "session_id;user_id;item_id;eventdate\n1;NA;7;2016-01-02\n2;NA;8;2016-01-03\n"
    "3;NA;9;2016-01-04\n4;21;7;2016-01-05\n4;21;8;2016-01-06\n5;22;9;2016-01-07\n"
    "6;23;9;2016-01-08\n"
)


def table(items):
    return "user;item\n" + "".join(f"1;{item}\n" for item in items)


@pytest.mark.parametrize(
    "content", ["user,item\n12.0,1\n3,1\n12,1\n", json_lines(FLOATS), parquet(FLOATS)]
)
def test_integer_ids_saved_as_floats(read, content):
    data = read(content)
    assert (data.user_ids, data.users.tolist()) == (["12", "3"], [0, 1, 0])


@pytest.mark.parametrize(
    ("text", "whole"),
    [
        ("1.200000000000000000e+01", "12"),
        ("1,2E+01", "12"),
        ("12,00", "12"),
        ("1e+05", "100000"),
        ("1.0E7", "10000000"),
    ],
)
def test_exact_floats_are_their_integers(read, text, whole):
    assert read(table([text, 3, whole])).item_ids == [whole, "3"]


@pytest.mark.parametrize("text", ["9.78E+12", "1.25e+01", "1.234567890123456768e+18"])
def test_floats_that_may_have_lost_digits_are_broken(read, text):
    with pytest.raises(InputError, match=r"line 3: the item id .* was rounded"):
        read(table([3, text]))


@pytest.mark.parametrize("items", [["1.0", "1.1", "1.10", "1"], ["1e5", "100000"], ["1.000", "1"]])
def test_other_ids_stay_apart(read, items):
    assert read(table(items)).item_ids == items


def test_missing_ids_are_counted_and_can_be_dropped(read):
    data = read(ANONYMOUS)
    assert data.user_ids == ["NA", "21", "22", "23"]
    assert "in 3 of 7 rows. Set data.skip_missing_ids=true" in notes(data)
    data = read(ANONYMOUS, skip_missing_ids=True)
    assert (data.user_ids, data.users.tolist()) == (["21", "22", "23"], [0, 0, 1, 2])
    assert len(data.times) == 4 and "Dropped 3 rows" in notes(data)


@pytest.mark.parametrize("accented", [1, 1000])
def test_a_guessed_encoding_costs_lookups_for_accented_ids_only(read, monkeypatch, accented):
    sizes, lookups = [], []

    class LookupsOnly:
        """A set that cannot be copied or walked, which would be a pass over all ids."""

        def __init__(self, texts):
            self._texts = set(texts)
            sizes.append(len(texts))

        def __contains__(self, text):
            lookups.append(text)
            return text in self._texts

    monkeypatch.setattr(ids, "set", LookupsOnly, raising=False)
    items = [f"b{k}" for k in range(1000)] + [f"café{k}" for k in range(accented)]
    assert read(table(items).encode("latin-1")).item_ids == items
    assert sizes == [len(items)] and accented <= len(lookups) <= 2 * accented
