"""The reader says where it may be wrong, with advice that works, and is quiet otherwise."""

import datetime
import re

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.dataset import split
from tests.recsys.files import json_lines, notes, parquet

ITEMS_BY_USER = [list(range(100 + 3 * user, 105 + 3 * user + user % 6)) for user in range(40)]


def text(rows, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def csv(columns):
    return text([columns, *zip(*columns.values(), strict=True)], delimiter=",")


def last_item(data):
    return data.item_ids[split(data).held_out[0]]


@pytest.mark.parametrize("keys", [{}, {"layout": "lists"}, {"skip_bad_lines": True}])
def test_counts_never_become_users(read, keys):
    with pytest.raises(InputError, match="is a count") as refusal:
        read(text([len(items), *items] for items in ITEMS_BY_USER), **keys)
    assert "data.layout" not in str(refusal.value)

    numbered = read(text([line, *items] for line, items in enumerate(ITEMS_BY_USER)), **keys)
    assert len(numbered.user_ids) == 40
    assert "count" not in notes(numbered)


def test_a_field_that_may_be_a_count_is_noted(read):
    assert "If it is a count, put" in notes(read("2 7 8\n2 7 9\n2 8 9\n", layout="lists"))
    after_user = text([user, len(items), *items] for user, items in enumerate(ITEMS_BY_USER))
    assert "If it is a count, remove it" in notes(read(after_user, layout="lists"))


def test_a_table_of_one_user_is_not_taken_for_counts(read):
    assert "count" not in notes(read("2,7,5\n2,8,4\n2,9,1\n2,6,3\n"))


def test_negative_ratings_are_noted_until_the_advice_is_taken(read):
    data = read("user,item,rating\n1,a,2\n1,b,0\n1,c,-3\n")
    assert "below zero, and count as likes" in notes(split(data))
    assert "data.min_rating=0" in notes(split(data))
    filtered = split(data, min_rating=0)
    assert "below zero" not in notes(filtered)
    assert data.item_ids[filtered.held_out[0]] == "b"


@pytest.mark.parametrize("ratings", [(0, 5), (-2, -1)])
def test_zero_is_advised_only_where_it_drops_some_rows_and_keeps_some(read, ratings):
    data = read(csv({"user": [1, 1], "item": ["a", "b"], "rating": ratings}))
    assert "min_rating=0" not in notes(split(data))


@pytest.mark.parametrize("written", [csv, json_lines, parquet])
@pytest.mark.parametrize(
    "times",
    [
        {"t_dat": ["2020-09-22", "2020-09-20"]},
        {"t_dat": [44096, 44094]},
        {"time_ms": [1650000000300, 1650000000100]},
        {"date": [20220415, 20220415], "time_ms": [1650000000300, 1650000000100]},
    ],
)
def test_passed_over_times_are_noted_with_a_key_that_orders_the_rows(read, written, times):
    content = written({**times, "user": [1, 1], "item": ["late", "early"]})
    *_, name = times
    assert f"data.time_column={name}." in notes(read(content))
    assert last_item(read(content)) == "early"
    assert last_item(read(content, time_column=name)) == "late"
    for choice in name, "none":
        assert "data.time_column" not in notes(read(content, time_column=choice))


def test_a_parquet_timestamp_is_noted_by_its_position_if_its_name_needs_quotes(read):
    moments = [datetime.datetime(2020, 1, day) for day in (2, 1)]
    content = parquet({"user": [1, 1], "item": [7, 8], "seen, at": moments})
    assert "data.time_column=2." in notes(read(content))


@pytest.mark.parametrize(
    "others",
    [
        {"play_time_ms": [44096, 30000], "genre": ["jazz", "folk"], "year": [1999, 2004]},
        {"order_id": [1650000001, 1650000002], "empty": ["", ""]},
        {"timestamp": [1650000001, 1650000002], "updated": ["2023-01-01", "2023-01-02"]},
        {"date": ["2020-01-01", "2020-01-02"], "shipped": ["2020-01-03", "2020-01-04"]},
    ],
)
def test_ordinary_columns_get_no_note(read, others):
    assert "time_column" not in notes(read(csv({"user": [1, 1], "item": [7, 8], **others})))


@pytest.mark.parametrize("keys", [{"layout": "table"}, {"user_column": 0}])
def test_lists_are_not_advised_for_what_a_key_has_called_a_table(read, keys):
    content = "1,a\n2,b\n3,c,d\n"
    with pytest.raises(InputError, match=r"data\.layout=lists"):
        read(content)
    with pytest.raises(InputError, match="3 fields") as refusal:
        read(content, **keys)
    assert "data.layout" not in str(refusal.value)
    assert "data.layout" not in notes(read(content, skip_bad_lines=True, **keys))


def test_only_labels_that_are_numbers_are_offered_as_ratings(read):
    assert "data.rating_column" in notes(read("user,item,label\n1,a,3\n1,b,0\n"))
    assert "data.rating_column" not in notes(read("user,item,label\n1,a,EMI\n1,b,Sony\n"))


@pytest.mark.parametrize("day", ["01/02/2024", "1/2/2024", "01-02-24"])
def test_the_advised_date_formats_read_the_file(read, day):
    content = f"user,item,date\n1,2,{day}\n"
    with pytest.raises(InputError) as refusal:
        read(content)
    day_first, month_first = re.findall(r"'(%[^']*)'", str(refusal.value))
    assert read(content, date_format=day_first).times[0] == 1706745600
    assert read(content, date_format=month_first).times[0] == 1704153600
