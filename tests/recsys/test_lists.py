"""Lists by user are read where that is clear, and a broken table is never taken for them."""

import bz2
import gzip
import lzma
import re

import msgspec
import numpy as np
import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.data import _read
from flwr_fsl.experiment.config.settings import Data
from flwr_fsl.recsys.dataset import split
from flwr_fsl.recsys.reader import lists, source
from flwr_fsl.recsys.reader.table import LISTS_HINT
from tests.recsys.files import pairs
from tests.recsys.test_reader import SAME as TABLES

CLEAN = "1 40 12 33 25 17\n2 33 12\n3 17 40 58 61\n4 25 61 12\n1 58\n"
HINT = "data.layout=lists"


def expected(text):
    return [(user, item) for user, *items in map(str.split, text.splitlines()) for item in items]


SAME = {
    "spaces": CLEAN,
    **{repr(d): CLEAN.replace(" ", d) for d in ("\t", ",", ", ", ";", "|", "::", "  ")},
    "tabs and spaces": CLEAN.replace(" 12", "\t12"),
    "trailing spaces": CLEAN.replace("\n", " \n"),
    "leading spaces": " " + CLEAN.replace("\n", "\n "),
    "filled up": "".join(
        ",".join((line.split() + [""] * 6)[:6]) + "\n" for line in CLEAN.splitlines()
    ),
    "quotes": re.sub(r"\d+", r'"\g<0>"', CLEAN.replace(" ", ",")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no last line end": CLEAN.rstrip(),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "no items": "8\n" + CLEAN + "9 \n",
    "comment": "# Visits, by user; 2024\n" + CLEAN,
    "title": "Visits in 2024\n\n" + CLEAN,
    "declared delimiter": "sep=;\n" + CLEAN.replace(" ", ";"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("layout", [None, "lists"])
@pytest.mark.parametrize("name", SAME)
def test_same_result_as_the_clean_file(read, name, layout):
    data = read(SAME[name], layout=layout)
    assert pairs(data) == expected(CLEAN)
    assert (data.user_ids, data.ratings, data.times) == (["1", "2", "3", "4"], None, None)
    assert "a user and then that user's items" in " ".join(data.notes)
    assert "Columns" not in " ".join(data.notes)


def test_codes_are_detected(read):
    content = re.sub(r"(?m)^(?=\d)", "u", CLEAN.replace(" ", " i"))
    assert pairs(read(content)) == expected(content)


def test_the_last_item_of_the_last_line_is_held_out(read):
    data = split(read(CLEAN))
    assert [data.item_ids[item] for item in data.held_out] == ["58", "12", "61", "12"]


def test_notes_name_skipped_lines(read):
    assert "no items: lines 1, 7" in " ".join(read(SAME["no items"]).notes)
    assert "title 'Visits in 2024': line 1" in " ".join(read(SAME["title"]).notes)


UNCLEAR = {
    "one length": "1 40 12 33 25\n2 33 12 17 40\n",
    "one length, users in order": "".join(f"{i} {i + 20} {i + 50}\n" for i in range(30)),
    "one length, large ids": "1 40000000 50000000 60000000\n2 50000000 60000000 70000000\n",
    "two items each, shared": "1 40 12\n2 33 40\n",
    "two items each, many users": "".join(f"{i * 7} {i + 20} {i + 90}\n" for i in range(30)),
    "two lengths": "1 40 12 33 25\n2 33 12\n",
    "optional fields": "1 40\n2 33 12\n3 17 40 58\n4 25\n5 61 12\n6 12 17 25 33\n",
    "ratings": "1 40 5 71 72 73\n2 33 4\n3 17 3 71 74\n4 25 5 72\n",
    "times": "1 40 881250949 71 72 73\n2 33 881250950\n3 17 881250951 71 74\n4 25 881250952 72\n",
    "one user": re.sub(r"(?m)^\d", "1", CLEAN),
    "counts": "5 40 12 33 25 17\n2 33 12\n4 17 40 58 61\n3 25 61 12\n",
    "spreadsheet error first": "#N/A 12 33\n" + CLEAN,
    "decimals": CLEAN.replace("33", "3.5"),
    "words": CLEAN.replace("33", "tea"),
}


@pytest.mark.parametrize("name", UNCLEAR)
def test_what_could_be_a_table_needs_the_key(read, name):
    with pytest.raises(InputError, match=HINT):
        read(UNCLEAR[name])
    assert pairs(read(UNCLEAR[name], layout="lists")) == expected(UNCLEAR[name])


@pytest.mark.parametrize("width", [2, 3, 4, 6])
@pytest.mark.parametrize("rows", [7, 12, 100])
def test_a_table_with_broken_lines_is_refused_as_a_table(read, width, rows):
    rng = np.random.default_rng(0)
    for _ in range(10):
        # Every value could be an item, which leaves only the lengths to go by.
        lengths = np.full(rows, width)
        lengths[rng.choice(rows, 3, replace=False)] = rng.choice([1, 5, 7, 8, 9], 3)
        content = "".join(" ".join(map(str, rng.integers(11, 999, n))) + "\n" for n in lengths)
        with pytest.raises(InputError) as as_table:
            read(content, layout="table")
        with pytest.raises(InputError) as detected:
            read(content)
        assert str(detected.value).replace(f" {LISTS_HINT}", "") == str(as_table.value)


def test_lists_that_pass_for_a_table_stay_one_with_a_note(read):
    content = "1 40 12\n2 33 17\n"
    data = read(content)
    assert len(data.users) == 2
    assert HINT in " ".join(data.notes)
    assert HINT not in " ".join(read(content, layout="table").notes)
    assert pairs(read(content, layout="lists")) == expected(content)


def test_items_in_one_field_need_a_key(read):
    content = "1\t40 12 33\n2\t33 17\n"
    with pytest.raises(InputError, match=r"line 1: .* looks like a list.* data\.item_separator"):
        read(content)
    assert pairs(read(content, layout="lists")) == expected(content)
    assert pairs(read(content, item_separator="space")) == expected(content)


def test_a_user_on_each_line(read):
    content = "0 5 6 7 8 9\n1 6 7\n2 5 7 8 9 10\n3 9 5 6\n"
    assert split(read(content)).read == {"users": 4, "items": 6, "interactions": 15}


@pytest.mark.parametrize(
    "content", ["1 40 5\n2 33 4\n", "1 40\n2 33\n", TABLES["u.data"], f"1\t{'123 ' * 40}x\n2\t7\n"]
)
def test_plain_tables_get_no_such_note(read, content):
    assert HINT not in " ".join(read(content).notes)


@pytest.mark.parametrize(
    ("top", "header"),
    [("user items\n", None), ("Visits\nuser_id item_id\n", True), ("wer was\n", True)],
)
def test_headers_are_skipped(read, top, header):
    assert pairs(read(top + CLEAN, layout="lists", header=header)) == expected(CLEAN)


def test_ids_may_be_any_text_once_the_key_is_set(read):
    data = read("Zoë,green tea,jam\nbob,jam\n".encode("cp1252"), layout="lists")
    assert pairs(data) == [("Zoë", "green tea"), ("Zoë", "jam"), ("bob", "jam")]
    assert "cp1252 is a guess" in " ".join(data.notes)


REFUSED = [
    (CLEAN, {"layout": "table"}, "line 1 is no header"),
    (CLEAN, {"user_column": 0, "item_column": 1}, "line 2 .* 3 fields"),
    ("user item\n" + CLEAN, {}, f"line 2 .* {HINT}"),
    (CLEAN, {"layout": "rows"}, "data.layout=rows is unknown"),
    (CLEAN, {"layout": "lists", "item_column": 0}, "data.item_column is for tables"),
    (TABLES["parquet"], {"layout": "lists"}, "this is Parquet"),
    ("1\n2\n", {"layout": "lists"}, "no rows"),
    ("# Visits\n", {"layout": "lists", "header": True}, "no rows"),
    ("1,5,6\n2,,7\n", {"layout": "lists"}, "line 2: the item id is empty"),
    ("1,5,6\n,6,7\n", {"layout": "lists"}, "line 2: the user id is empty"),
    ('1,5,6\n2,"7\n', {"layout": "lists"}, "line 2 opens a quote"),
    ("1 5:4.5 6:3\n", {"layout": "lists"}, "line 1: .* several values.* data.delimiter"),
    ("1\t5,6\n2\t6,7\n", {"layout": "lists"}, "line 1: .* several values"),
    ("3 5 6\n1,5,6\n2,7\n", {"layout": "lists"}, "line 1: the user id .* several values"),
    ("1,5,6\n2,7\n3 5 6\n", {"layout": "lists"}, "line 3: .* several values"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_lines_below_the_sample_are_held_to_its_ids(read, monkeypatch):
    monkeypatch.setattr(lists, "_SAMPLE", 5)
    with pytest.raises(InputError, match="line 6: the user id 'Total' is unlike"):
        read(CLEAN + "Total 15\n")


def test_long_lines_and_block_boundaries(read, monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 100)
    content = CLEAN + "7 " + " ".join(map(str, range(40_000))) + "\n" + CLEAN * 9
    assert pairs(read(content, layout="lists")) == expected(content)
    with pytest.raises(InputError, match="line 52: the item id '5,6'"):
        read(content + "8 5,6\n", layout="lists")


def test_the_key_reaches_the_reader_and_is_stored_only_if_set(tmp_path):
    (path := tmp_path / "data").write_text("1 40 12\n2 33 17\n")
    stored = {"name": "file", "min_rating": None, "max_users": None, "holdout": "test"}
    stored["path"] = str(path)
    assert msgspec.to_builtins(msgspec.convert(stored, Data)) == stored
    assert len(_read(msgspec.convert(stored | {"layout": "lists"}, Data)).training.users) == 4
