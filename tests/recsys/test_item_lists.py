"""A column of item lists gives one row for each item, and an id with a space stays one id."""

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.dataset import split
from tests.recsys.files import json_lines, notes, pairs, parquet

LISTS = {"user": [1, 2, 3], "item": [[7, 8, 9], [8, 9], [7, 9]]}
PAIRS = [(str(u), str(i)) for u, items in zip(*LISTS.values(), strict=True) for i in items]


def table(header, separator, form="{}"):
    cells = (form.format(separator.join(map(str, items))) for items in LISTS["item"])
    return header + "\n" + "".join(f"{user}\t{cell}\n" for user, cell in enumerate(cells, 1))


SAME = {
    "recbole": table("user_id:token\titem_id:token_seq", " "),
    **{f"plural, {mark!r}": table("user\titem_ids", mark) for mark in (" ", ",", ", ", ";", "|")},
    "json cells": table("user\titem", ", ", "[{}]"),
    "python strings": table("user\titem", "', '", "['{}']"),
    "numpy": table("user\titem", " ", "[{}]"),
    "postgresql": table("user\titem", ",", "{{{}}}"),
    "json lines": json_lines(LISTS),
    "parquet": parquet(LISTS),
}


@pytest.mark.parametrize("name", SAME)
def test_one_row_for_each_item(read, name):
    data = read(SAME[name])
    assert pairs(data) == PAIRS
    assert split(data).read == {"users": 3, "items": 3, "interactions": 7}
    assert "was read as a list" in notes(data)


def test_unmarked_lists_need_the_key(read):
    content = table("user\titem", " ")
    with pytest.raises(InputError, match=r"line 2: the item id '7 8 9' .* data\.item_separator"):
        read(content)
    assert pairs(read(content, item_separator="space")) == PAIRS
    assert read(content, item_separator="none").item_ids == ["7 8 9", "8 9", "7 9"]


def test_the_key_splits_any_text(read):
    content = "user,items\n1,green tea/jam\n2,jam\n"
    with pytest.raises(InputError, match=r"'items' may hold lists.* data\.item_separator"):
        read(content)
    assert read(content, item_separator="/").item_ids == ["green tea", "jam"]


@pytest.mark.parametrize(
    "ids",
    [["green tea", "Apollo 13"], ["SW1A 1AA", "M1 1AE"], ["3|17", "4|2"], ["[REC]", "(500) Days"]],
)
def test_ids_with_spaces_or_brackets_stay_whole(read, ids):
    assert read("user,item\n" + "".join(f"1,{item}\n" for item in ids)).item_ids == ids


def test_a_rare_id_that_looks_like_a_list_gets_a_note(read):
    data = read("user,isbn\n" + "1,0306406152\n" * 200 + "2,0 306 40615 2\n")
    assert data.item_ids == ["0306406152", "0 306 40615 2"]
    assert "line 202: the item id '0 306 40615 2' looks like a list" in notes(data)


def test_other_columns_hold_for_each_item_or_are_lists_too(read):
    data = read(json_lines({"user": [1], "item": [[7, 8]], "rating": [4], "time": [[20, 10]]}))
    assert (data.ratings.tolist(), data.times.tolist()) == ([4, 4], [20, 10])


def test_a_user_with_no_items_is_skipped(read):
    data = read("user,items\n1,7 8\n2,\n")
    assert data.user_ids == ["1"] and "no items: line 3" in notes(data)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("3\t[7, 8]\t[1]", "different lengths"),
        ("3\t[7, 8, ...]\t[1, 2]", "no plain list"),
        ("3\t[7, 8\t[1, 2]", "no plain list"),
    ],
)
def test_broken_lists(read, line, cause):
    content = f"user\titem\trating\n1\t[7, 8]\t[1, 2]\n2\t[9]\t[3]\n{line}\n"
    with pytest.raises(InputError, match=f"line 4 .*{cause}.* 1 broken line of 3"):
        read(content)
    assert read(content, skip_bad_lines=True).ratings.tolist() == [1, 2, 3]


def test_a_long_list_that_is_cut_short_is_refused(read):
    with pytest.raises(InputError, match="may hold lists"):
        read('user,items\n1,"[' + "7, " * 100_000 + '"\n')
