"""Rows that are labelled as non-clicks are not trained on."""

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.dataset import split
from tests.recsys.files import json_lines, notes, parquet

RECBOLE = (
    "user_id:token\titem_id:token\tlabel:float\ttimestamp:float\n"
    "1\t7\t1\t1\n1\t8\t0\t2\n2\t8\t1\t3\n2\t9\t0\t4\n3\t9\t1\t5\n3\t7\t0\t6\n"
)
COLUMNS = {"user": [1, 1, 2, 2, 3, 3], "item": [7, 8, 8, 9, 9, 7], "clicked": [True, False] * 3}


def table(labels, name="label"):
    return f"user,item,{name}\n" + "".join(f"1,{i},{label}\n" for i, label in enumerate(labels))


@pytest.mark.parametrize(
    "content", [RECBOLE, json_lines(COLUMNS), parquet(COLUMNS)], ids=["text", "json", "parquet"]
)
def test_only_clicks_train(read, content):
    dataset = split(read(content))
    assert [dataset.item_ids[item] for item in dataset.history] == ["7", "8", "9"]
    assert (dataset.used, dataset.read["interactions"]) == (3, 6)
    assert "Kept the 3 rows with label 1, and dropped 3 non-clicks" in notes(dataset)
    assert split(read(content, label_column="none")).used == 6


@pytest.mark.parametrize("labels", [("1.0", "0.0"), ("+1", "-1"), ("TRUE", "False"), ("yes", "no")])
def test_spellings(read, labels):
    assert read(table(labels, "is_click")).labels.tolist() == [True, False]


def test_the_key_names_any_column(read):
    assert read(table([0, 1], "bought"), label_column="bought").labels.tolist() == [False, True]


@pytest.mark.parametrize("labels", [["EMI", "Sony"], [0, 1, 1, 2], [0.25, 0.5]])
def test_other_values_are_no_labels(read, labels):
    data = read(table(labels))
    assert data.labels is None and "other values than 0 and 1" in notes(data)
    with pytest.raises(InputError, match="neither 0 nor 1"):
        read(table(labels), label_column="label")


@pytest.mark.parametrize("labels", [[0, 1, "maybe"], [0, 1, ""], [0, 1] * 100 + [11]])
def test_a_slip_among_labels_is_a_broken_line(read, labels):
    with pytest.raises(InputError, match=f"line {len(labels) + 1}: the label"):
        read(table(labels))


def test_no_clicks_at_all(read):
    with pytest.raises(InputError, match="No row has the label 1"):
        split(read(table([0, 0])))


def test_ratings_that_look_like_labels_get_a_note(read):
    dataset = split(read(table([0, 1], "rating")))
    assert dataset.used == 2 and "data.min_rating=1" in notes(dataset)


def test_a_label_that_json_has_only_far_down_gets_a_note(read):
    top = json_lines({"user": [1] * 500, "item": list(range(500))})
    assert "Ignored keys" not in notes(read(top))
    data = read(top + '{"user": 2, "item": 7, "clicked": 1}\n')
    assert data.labels is None and "first 500 lines has: line 501" in notes(data)
