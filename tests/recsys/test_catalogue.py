"""The reader of a public list of item ids."""

import gzip
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader import read_catalogue, read_interactions

IDS = ["007", "a b", "é", "12"]


def parquet_of(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


def read(tmp_path, content, **keys):
    path = tmp_path / "items"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_catalogue(path, **keys).item_ids


@pytest.mark.parametrize(
    "content",
    [
        "007\na b\né\n12",
        '\ufeffitem_id\r\n007\r\n\r\n "a b"\r\ne\u0301 \r\n12\r\n',
        "Our shop\n\nSKU,,\n007,,\na b,,\nSKU,,\né,,\n12,,\n",
        'title,id\n"One, two",007\nx,a b\ny,é\nz,12\n',
        "sep=;\nprice;movieId\n1,5;007\n2;a b\n3;é\n4;12\n",
        '["007", "a b",\n "é", 12]',
        '{"item": "007"}\n{"item": "a b"}\n{"item": "é"}\n{"item": 12}\n',
        "007\na b\né\n12\n".encode("utf-16"),
        gzip.compress("007\na b\né\n12\n".encode(), mtime=0),
        parquet_of(price=[1, 2, 3, 4], item_id=IDS),
    ],
    ids=range(10),
)
def test_each_form_gives_the_same_ids(content, tmp_path):
    assert read(tmp_path, content) == IDS


def test_ids_are_spelled_as_in_a_file_of_interactions(tmp_path):
    interactions = tmp_path / "clicks.csv"
    interactions.write_text("user,item\nu,1.0\nu,20.0\n")
    assert read(tmp_path, "1.0\n20.0\n") == read_interactions(interactions).item_ids == ["1", "20"]


@pytest.mark.parametrize(
    ("content", "cause", "remedy", "ids"),
    [
        ("a\nb\na\n", "line 3 repeats the id 'a' of line 1", {"skip_bad_lines": True}, "ab"),
        ("a\nNULL\nb\n", "line 2.*missing value", {"skip_bad_lines": True}, "ab"),
        ("id,x\na,1\n,2\nb,3\n", "line 3.*empty", {"skip_bad_lines": True}, "ab"),
        ("book\na\nb\n", "may be a header or an id", {"header": True}, "ab"),
        ("book\na\nb\n", "may be a header or an id", {"header": False}, ["book", "a", "b"]),
        ("Artikel\n1\n2\n3\n", "'Artikel' on line 1 is unlike", {"header": True}, "123"),
        ("1\n2\n3\nX\n", "'X' on line 4 is unlike", {"header": False}, "123X"),
        ("a,red\nb,blue\n", "no item column", {"item_column": 0}, "ab"),
        ("Nr;Farbe\na;rot\nb;blau\n", "no item column", {"item_column": "Nr"}, "ab"),
        ("a\nb,c\nd\n", "line 2 does not have", {"delimiter": "tab"}, ["a", "b,c", "d"]),
    ],
)
def test_a_doubtful_list_is_refused_and_the_remedy_works(content, cause, remedy, ids, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
    assert read(tmp_path, content, **remedy) == list(ids)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("item_id\n", "no ids"),
        ("[]", "no ids"),
        ("```\na\nb\n```\n", "code fence"),
        ("id,price\na,1\nb,1\nc,1\nTotal,3\n", "'Total' on line 5"),
        ("id,price\nab,1\ncd,1\ne", "line 4 does not have the columns"),
        ("a\n\x1b[32mb\nc\n", "control character"),
        ('["a", "b"', "not a JSON array"),
        ('["a", null]', "not a JSON array"),
        ("user,item\n1,a\n2,a\n", "no interactions"),
        ("9.78E+12\n5\n", "rounded"),
        ("| id |\n|----|\n| a  |\n| b  |\n", "ruled line"),
        ("| id | x |\n|----|---|\n| a  | 1 |\n", "Markdown"),
    ],
)
def test_what_is_no_list_of_ids_is_refused(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
