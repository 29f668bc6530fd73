"""Files as people save them give the clean file's result, or a message with the line and cause."""

import bz2
import gzip
import lzma
import re
import subprocess
import sys
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader import ids, read_interactions, source
from tests.recsys.files import json_lines, parquet, zipped

HEADER = "userId,movieId,rating,timestamp\n"
BODY = "Zoë,007,3.5,881250949\n9,7,4,881250950\nZoë,7,1,881250940\n9,7,4,881250950\n"
CLEAN = HEADER + BODY
RECBOLE = "user_id:token,item_id:token,rating:float,timestamp:float\n"
QUOTED = re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN)
COLUMNS = {
    "user": ["Zoë", "9", "Zoë", "9"],
    "item": ["007", "7", "7", "7"],
    "rating": [3.5, 4, 1, 4],
    "time": [881250949, 881250950, 881250940, 881250950],
}


SAME = {
    "ratings.csv": CLEAN,
    "no header": BODY,
    "u.data": BODY.replace(",", "\t"),
    "ratings.dat": BODY.replace(",", "::"),
    "recbole": (RECBOLE + BODY).replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": BODY.replace(",", "  "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": re.sub(r";(\d);8", r";\1,0;8", BODY.replace(",", ";")).replace(
        ".", ","
    ),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands": re.sub(r"(881)(250)(\d+)", r'"\1,\2,\3"', BODY),
    "exponents": BODY.replace("3.5", "3.5E+00").replace(",4,", ",4E+00,"),
    "quotes": QUOTED,
    "padded quotes": QUOTED.replace(",", ", "),
    "padding": CLEAN.replace(",", " , "),
    "unseen spaces": CLEAN.replace("Zoë,7", "Zoe\u0308\xa0,7"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "letter case": "USER ID,Movie_Id,Rating,TIMESTAMP\n" + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "title": "Ratings, by user\nMarch 2024,,,\n\n" + CLEAN,
    "title, no header": "# Ratings of 2024\n" + BODY,
    "repeated header": CLEAN.replace("\nZoë,7", f"\n\ufeff{HEADER}Zoë,7"),
    "index column": "," + HEADER + "".join(f"{i},{r}\n" for i, r in enumerate(BODY.split())),
    "long reviews": HEADER.replace("\n", ",text\n")
    + BODY.replace("\n", f',"a,\n""{"b" * 140_000}"\n'),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "json lines": json_lines(COLUMNS),
    "json lines, crlf and gaps": json_lines(COLUMNS).replace("\n", "\r\n\r\n"),
    "json lines, utf-16": json_lines(COLUMNS).encode("utf-16"),
    "json lines, other keys": json_lines({"tags": [["a"], {"b": 1}, None, np.nan]} | COLUMNS),
    "json lines, gzip": gzip.compress(json_lines(COLUMNS).encode()),
    "zip": zipped({"export": BODY}),
    "zip, gzip": zipped({"export.gz": gzip.compress(CLEAN.encode())}),
    "zip, json lines": zipped({"a.jsonl": json_lines(COLUMNS), "b.txt": "Notes"}),
    "zip, parquet": zipped({"export.parquet": parquet(COLUMNS)}),
    "parquet": parquet(COLUMNS),
    "parquet, categories": parquet(
        COLUMNS | {"user": pa.array(COLUMNS["user"]).dictionary_encode()}
    ),
    "parquet, zoned": parquet(
        COLUMNS | {"time": pa.array(COLUMNS["time"], pa.timestamp("s", "Asia/Tokyo"))}
    ),
    "parquet, gzip": gzip.compress(parquet(COLUMNS)),
}


@pytest.mark.parametrize("name", SAME)
def test_same_result_as_the_clean_file(read, name):
    data = read(SAME[name])
    assert (data.users.tolist(), list(data.user_ids)) == ([0, 1, 0, 1], ["Zoë", "9"])
    assert (data.items.tolist(), list(data.item_ids)) == ([0, 1, 1, 1], ["007", "7"])
    assert (data.ratings.tolist(), data.times.tolist()) == (COLUMNS["rating"], COLUMNS["time"])
    arrays = (data.users, data.items, data.ratings, data.times)
    assert [a.dtype for a in arrays] == [np.int32, np.int32, np.float32, np.float64]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN, "delimiter 'comma' and a header on line 1"),
        (CLEAN, "user = 'userId', item = 'movieId', rating = 'rating', time = 'timestamp'"),
        (CLEAN, "look alike, such as '007' and '7'"),
        ("user,item,plays\n1,2,3\n", "Ignored: 'plays'"),
        ("Export\n" + CLEAN, "title 'Export': line 1"),
        (CLEAN + "\n,,,\n", "empty rows: lines 6, 7"),
        (CLEAN + CLEAN, "repeats of the header: line 6"),
        (SAME["cp1252"], "cp1252 is a guess"),
        ("user,item\nNULL,1\n", "'NULL' was read as one user"),
        ("user,item\n1,1\n2,1\n3,1\nTotal,3\n", "but 'Total' are numbers"),
        ("user,item,time\n1,2,\n", "time column is empty in every row"),
    ],
)
def test_notes_say_what_was_done(read, content, note):
    assert note in " ".join(read(content).notes)


@pytest.mark.parametrize(
    ("content", "ratings", "times"),
    [
        ("u1,b1\nu2,b1\n", None, None),
        ("1,2,5\n", [5], None),
        ("1,2,881250949\n", None, [881250949]),
        ("1,2,881250949,5\n", [5], [881250949]),
        ("1,2,5,1\n", [5], [1]),
        ("1 2 5\n", [5], None),
        ("1,2,1970-01-02 00:00:01\n", None, [86401]),
        (parquet({"user": [1], "item": [2], "date": [date(1970, 1, 2)]}), None, [86400]),
    ],
)
def test_ratings_and_times_are_optional(read, content, ratings, times):
    data = read(content)
    assert [a if a is None else a.tolist() for a in (data.ratings, data.times)] == [ratings, times]


def test_settings_override_detection(read):
    content = "wann~Note~was~wer\n01/02/1970~x~чай~7\n".encode("cp1251")
    data = read(
        content,
        user_column="WER",
        item_column=2,
        rating_column="none",
        time_column="0",
        delimiter="~",
        encoding="cp1251",
        header=True,
        date_format="%m/%d/%Y",
    )
    assert (data.user_ids, data.item_ids, data.ratings) == (["7"], ["чай"], None)
    assert data.times.tolist() == [86400]
    assert read("ann,tea\nbob,jam\n", header=False).user_ids == ["ann", "bob"]


@pytest.mark.parametrize(
    ("text", "date_format"),
    [
        ("2024-02-13T15:04:00Z", None),
        ("2024-02-13 16:04:00.000+01:00", None),
        ("2024-02-13 15:04:00 UTC", None),
        ("2024/2/13 15:04", None),
        ("13.02.24 15:04", None),
        ("13/02/2024 15:04:00", None),
        ("2/13/2024 3:04 PM", None),
        ("Feb 13, 2024, 3:04 pm", None),
        ("Tue, 13 Feb 2024 10:04:00 -0500", None),
        ("24/02/13 15:04", "%y/%m/%d"),
        ("24/02/13 15:04", "%y/%m/%d %H:%M"),
        ("202402131504", "%Y%m%d%H%M"),
        ("Tue Feb 13 15:04:00 +0000 2024", "%a %b %d %H:%M:%S %z %Y"),
    ],
)
def test_dates(read, text, date_format):
    data = read(f'user,item,date\n1,2,"{text}"\n', date_format=date_format)
    assert data.times.tolist() == [datetime(2024, 2, 13, 15, 4, tzinfo=UTC).timestamp()]


def test_a_later_row_settles_dates_and_decimal_marks(read):
    data = read("1\t2\t1,250\t02/01/1970\n1\t3\t2,5\t13/01/1970\n")
    assert (data.ratings.tolist(), data.times.tolist()) == ([1.25, 2.5], [86400, 12 * 86400])


TEXTS = 'user,item,text\n1,2,"a\nb"\n\n'
REFUSED = [
    ("", {}, "empty"),
    (",,\n,,\n", {}, "only empty rows"),
    (HEADER, {}, "line 1 is a header with no rows"),
    ("1\n2\n", {}, "line 1 .* data.delimiter"),
    ("1,2,a|b\n3,4,c|d\n", {}, "line 1 .* both .* data.delimiter"),
    ("ann,tea\nbob,jam\n", {}, "line 1 .* data.header"),
    (BODY + CLEAN, {}, "line 5 is a header, but lines above"),
    ("wer,was,note\n1,2,3\n", {}, "line 1 names no user column .* data.user_column"),
    ("user,item,item\n1,2,3\n", {}, "line 1 has several .* data.item_column"),
    ("1,2,3,4,5\n", {}, "line 1 is no header.* data.user_column"),
    ("".join(f"{i},5,6,4\n" for i in range(30)), {}, "line 1 is no header.* data.user_column"),
    ("1,2,45306\n", {}, "spreadsheet dates.* data.time_column"),
    (CLEAN, {"user_column": "who"}, "data.user_column=who .* 'userId'"),
    (CLEAN, {"time_column": 4}, "from 0 to 3"),
    (CLEAN, {"user_column": 1, "item_column": "movieId"}, "same column"),
    (CLEAN, {"encoding": "klingon"}, "data.encoding"),
    (CLEAN, {"delimiter": ""}, "data.delimiter"),
    (SAME["utf-16"], {"encoding": "cp1252"}, "is utf-16"),
    ("5\n" + BODY, {}, "line 1 .* 1 field where"),
    (CLEAN + "1,2\n", {}, "line 6 .* 2 fields where the table has 4"),
    (CLEAN + "1,2,3,5,881250949\n", {}, "line 6 .* 5 fields"),
    (TEXTS + "1,,c\n", {}, "line 5: the item id is empty"),
    (TEXTS + '1,2,"c\n3,4,d\n', {}, "line 5 opens a quote"),
    (TEXTS + '1,2,"c\n3,4,"d"\n', {}, "line 5 opens a quote"),
    ('user,item\n1,2\n3,"4\n', {}, "line 3 opens a quote"),
    ('user,item\n1,"2\n3,4"\n', {}, "line 2: .* line break"),
    ("user,item\n1,9.78E+12\n", {}, "line 2: .* spreadsheet"),
    (CLEAN + "1,2,good,3\n", {}, "line 6: the rating 'good' .* data.rating_column=none"),
    (CLEAN + "1,2,nan,3\n", {}, "line 6: the rating 'nan'"),
    (CLEAN + "1,2,3,\n", {}, "line 6: the time is empty"),
    (CLEAN + '1,2,"3,5",3\n', {}, "line 6: .* another decimal mark"),
    ("1\t2\t1,250\n", {}, "line 1: .* decimals or thousands"),
    ("1,2,01/02/2024\n", {}, "line 1: .* day first or month first.* data.date_format"),
    ("1,2,13/02/2024\n1,3,02/13/2024\n", {}, "line 2: the time '02/13/2024'"),
    ("1,2,2024-02-28\n1,3,2024-02-30\n", {}, "line 2: the time '2024-02-30'"),
    ("1,2,2024-02-28 25:00\n", {}, "line 1: the time '25:00'"),
    ("1,2,2024-02-28 10:00Z\n1,3,2024-02-28 10:00\n", {}, "line 2: .* time zone"),
    ("1,2,2024-02-28\n", {"date_format": "%d/%Q"}, "line 1: .* data.date_format"),
    (CLEAN.encode() + b"Zo\xeb,1,2,3\n", {}, "line 6 is not valid utf-8"),
    (SAME["cp1252"] + "Zoë,1,2,3\n".encode(), {}, "line 6: .* data.encoding"),
    (b"user,item\nol,1\nol\xa0,1\n", {}, "line 3: .* data.encoding"),
    (CLEAN + "\0\0\0", {}, "line 6 holds a zero byte"),
    (SAME["zip"][:-12], {}, "cut short"),
    (SAME["gzip"][:-12], {}, "cut short"),
    (SAME["parquet"][:-12], {}, "cut short"),
    (parquet({"user": [1, 2, None], "item": [1, 2, 3]}), {}, "row 3: the user id is empty"),
    (parquet({"user": [1, 2.5], "item": [1, 2]}), {}, "row 2: the user id '2.5'"),
    (parquet({"user": [[1, 2]], "item": [1]}), {}, "'user' holds list"),
    (parquet(COLUMNS | {"rating": [1, None, 2.5, 3]}), {}, "row 2: the rating is empty"),
    (parquet(COLUMNS | {"time": [None, 1, 2, 3]}), {}, "row 1: the time is empty"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_refusals_name_the_line_and_the_cause(read, content, options, message):
    with pytest.raises(InputError) as caught:
        read(content, **options)
    assert re.search(message, str(caught.value).partition("data: ")[2])


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_interactions(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_interactions(tmp_path)


@pytest.mark.parametrize("block", [40, 101, 1000])
def test_block_boundaries_change_neither_rows_nor_line_numbers(read, monkeypatch, block):
    monkeypatch.setattr(source, "BLOCK", block)
    monkeypatch.setattr(ids, "_PENDING_ROWS", 7)
    users = [str(user) for user in np.random.default_rng(0).integers(60, size=300)]
    texts = {5: '"two\n1,2,lines"', 11: "gap\n\n", 17: '12" single'}
    rows = (f"{user},{i},{texts.get(i % 23, 'x')}\n" for i, user in enumerate(users))
    content = "user,item,text\n" + "".join(rows)
    data = read(content)
    assert data.user_ids == list(dict.fromkeys(users))
    assert [data.user_ids[code] for code in data.users] == users
    assert data.items.tolist() == list(range(300))
    with pytest.raises(InputError, match=f"line {len(content.splitlines()) + 1}: the item id"):
        read(content + "1,,x\n")


@pytest.mark.parametrize(
    ("limit", "message"),
    [("source.MAX_SIZE", "exceeds"), ("source.MAX_LINE", "longer"), ("read.MAX_ROWS", "more than")],
)
def test_size_limits(read, monkeypatch, limit, message):
    monkeypatch.setattr(source, "BLOCK", 60)
    monkeypatch.setattr(f"flwr_fsl.recsys.reader.{limit}", 3)
    with pytest.raises(InputError, match=message):
        read(CLEAN)


def test_import_stays_light():
    code = "import sys, flwr_fsl.recsys.reader, flwr_fsl.recsys.movielens; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    assert not {b"torch", b"pandas"} & set(loaded.split())
