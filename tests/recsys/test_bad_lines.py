"""A refusal counts the broken lines, and data.skip_bad_lines loads the others."""

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.configuration import load
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.recsys.reader import report, source
from tests.recsys.files import json_lines, notes, pairs, parquet

HEADER = b"user,item,rating,date\n"
GOOD = ["Zoë,7,4,2024-02-13\n".encode(), "2,Café,3,2024-02-14\n".encode()]
BROKEN = {
    "too few fields": b"9,9\n",
    "too many fields": b"9,9,1,2024-02-13,x\n",
    "open quote": b'9,"9,1,2024-02-13\n',
    "empty id": b",9,1,2024-02-13\n",
    "rounded id": b"9,9.78E+12,1,2024-02-13\n",
    "rating": b"9,9,good,2024-02-13\n",
    "date": b"9,9,1,2024-02-30\n",
    "clock": b"9,9,1,2024-02-13 25:00\n",
    "encoding": b"9,\xff,1,2024-02-13\n",
    "several faults": b",,good,never\n",
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_skipped_line_leaves_no_trace(read, name):
    content = HEADER + BROKEN[name].join(GOOD)
    with pytest.raises(InputError, match=r"line 3.* 1 broken line of 3 .*skip_bad_lines=true"):
        read(content)
    data, clean = read(content, skip_bad_lines=True), read(HEADER + b"".join(GOOD))
    assert (data.user_ids, data.item_ids) == (clean.user_ids, clean.item_ids)
    for column in ("users", "items", "ratings", "times"):
        assert getattr(data, column).tolist() == getattr(clean, column).tolist()
    assert "Skipped 1 broken line of 3 (line 3)" in notes(data)


@pytest.mark.parametrize("block", [100, 333, 1 << 20])
def test_all_kinds_are_counted_together(read, monkeypatch, block):
    monkeypatch.setattr(source, "BLOCK", block)
    content = HEADER + b"".join(b"".join(GOOD) + line for line in BROKEN.values())
    with pytest.raises(InputError, match=r"10 broken lines of 30 \(lines 4, 7, 10, 13, 16 and 5"):
        read(content)
    assert pairs(read(content, skip_bad_lines=True)) == [("Zoë", "7"), ("2", "Café")] * 10


def test_one_rounded_isbn(read):
    content = (
        "User-ID;ISBN;Book-Rating\n1;111111111X;5\n1;222222222;0\n2;9,78123E+12;7\n"
        "2;222222222;3\n3;111111111X;8\n"
    )
    with pytest.raises(InputError, match=r"line 4: .* rounded.* 1 broken line of 5"):
        read(content)
    assert read(content, skip_bad_lines=True).ratings.tolist() == [5, 0, 3, 8]


@pytest.mark.parametrize(
    "line", ['{"user": 9, "it', "9", '{"user": 9}', '{"user": {"id": 9}, "item": 9}']
)
@pytest.mark.parametrize("first", [False, True])
def test_json_lines(read, line, first):
    good = json_lines({"user": [1, 2], "item": [7, 8]})
    content = f"{line}\n{good}" if first else good + line
    with pytest.raises(InputError, match=f"line {1 if first else 3}.* 1 broken line of 3"):
        read(content)
    assert pairs(read(content, skip_bad_lines=True)) == [("1", "7"), ("2", "8")]


def test_parquet_and_lists_by_user(read):
    data = read(parquet({"user": [1, None, 2], "item": [7, 9, 8]}), skip_bad_lines=True)
    assert pairs(data) == [("1", "7"), ("2", "8")] and "1 broken row of 3" in notes(data)
    data = read("1,7\n3,9,,9\n2,8\n", layout="lists", skip_bad_lines=True)
    assert pairs(data) == [("1", "7"), ("2", "8")] and "1 broken line of 3" in notes(data)


def test_most_of_a_file_cannot_be_skipped(read, monkeypatch):
    content = HEADER + GOOD[0] + BROKEN["too many fields"] * 50
    with pytest.raises(InputError, match=r"50 broken lines of 51 .* too many to skip"):
        read(content, skip_bad_lines=True)
    monkeypatch.setattr(source, "BLOCK", 100)
    monkeypatch.setattr(report, "_GIVE_UP", 5)
    with pytest.raises(InputError, match=r"At least 1?\d lines are broken"):
        read(content, skip_bad_lines=True)


def test_values_that_put_other_rows_in_doubt_are_not_skipped(read):
    with pytest.raises(InputError, match="another order than the dates above"):
        read("1,2,13/02/2024\n1,3,14/02/2024\n1,4,02/13/2024\n", skip_bad_lines=True)


def test_the_keys_reach_the_reader(tmp_path):
    (path := tmp_path / "data").write_text("user,item,bought\n1,7/8,1\n1,9,0\nNA,7,1\n2\n")
    keys = ["skip_bad_lines=true", "skip_missing_ids=true", "label_column=bought"]
    keys += ["item_separator=/", f"path={path}"]
    dataset = load_dataset(load(["data=file", *(f"data.{key}" for key in keys)]))
    assert (dataset.read, dataset.used) == ({"users": 1, "items": 3, "interactions": 3}, 2)
