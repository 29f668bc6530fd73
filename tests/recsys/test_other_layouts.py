"""What is not a plain table is read right or refused by its name."""

import io
import pickle
import tarfile

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.dataset import split
from tests.recsys.files import notes, pairs

ENTRIES = "1 1 4\n1 2 3\n2 2 5\n2 3 1\n3 1 2\n3 3 4\n"
COUNTS = {"users": 3, "items": 3, "interactions": 6}


def test_the_size_line_of_matrix_market_is_no_row(read):
    data = read("%%MatrixMarket matrix coordinate real general\n%\n5 9 6\n" + ENTRIES)
    assert (split(data).read, data.ratings.tolist()) == (COUNTS, [4, 3, 5, 1, 2, 4])
    assert "user = column 0, item = column 1, rating = column 2" in notes(data)


@pytest.mark.parametrize(
    "content",
    ["0,1,2\n11,21,4\n11,22,3\n12,22,5\n12,23,1\n13,21,2\n13,23,4\n", "5 9 6\n" + ENTRIES],
)
def test_numbers_that_may_be_a_header_need_the_key(read, content):
    with pytest.raises(InputError, match=r"line 1 .* data\.header"):
        read(content)
    assert split(read(content, header=True)).read == COUNTS
    assert len(read(content, header=False).users) == 7


def test_a_first_row_that_fits_the_others_is_data(read):
    assert pairs(read("0,1\n0,2\n1,1\n")) == [("0", "1"), ("0", "2"), ("1", "1")]


def tar():
    with tarfile.open(fileobj=(sink := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("ratings.csv"))
    return sink.getvalue()


FOREIGN = [
    ("1:\n501,3,2005-01-02\n502,5,2005-02-03\n2:\n501,4,2005-03-04\n503,2,2005-03-05\n", "Netflix"),
    ("User 1\n7,3\n8,5\nUser 2\n7,4\n9,2\n", "in blocks"),
    ("%%MatrixMarket matrix coordinate real symmetric\n3 3 6\n" + ENTRIES, "Matrix Market"),
    ("%%MatrixMarket matrix array real general\n1 2\n4\n5\n", "Matrix Market"),
    ("user,7,8,9\n1,0,1,1\n2,1,0,0\n", "matrix with a column for each item"),
    (",7,8,9\n1,0,1,1\n2,1,0,0\n", "matrix with a column for each item"),
    ('[{"user": 1, "item": 2},\n{"user": 1, "item": 3}]\n', "JSON document"),
    ('{\n "user": 1,\n "item": 2\n}\n', "JSON document"),
    ('{"1": [7, 8], "2": [9]}\n', "JSON document"),
    ("[1, 7]\n[2, 8]\n", "JSON arrays"),
    ("{'user': 1, 'item': 2}\n", "Python dictionaries"),
    ('<?xml version="1.0"?>\n<row user="1" item="2"/>\n', "XML"),
    ("| user | item |\n|---|---|\n| 1 | 7 |\n", "Markdown"),
    ("@relation ratings\n@attribute user numeric\n@data\n1,7\n", "ARFF"),
    ("INSERT INTO ratings VALUES (1,7);\n", "SQL dump"),
    ("- user: 1\n  item: 7\n", "YAML"),
    ("1 7:4.5 8:3\n2 7:1 9:2\n", "LIBSVM"),
    ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
    (pickle.dumps([(1, 7)]), "pickle"),
    (b"SQLite format 3\0", "SQLite"),
    (b"\x28\xb5\x2f\xfd\0", "Zstandard"),
    (b"\xd0\xcf\x11\xe0\0", "workbook"),
    (tar(), "tar archive"),
]


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize(("content", "name"), FOREIGN, ids=[name for _, name in FOREIGN])
def test_refused_by_name_even_if_bad_lines_are_skipped(read, content, name, skip):
    with pytest.raises(InputError, match=f"data: .*{name}"):
        read(content, skip_bad_lines=skip)


def test_the_layout_key_overrules_a_likeness(read):
    with pytest.raises(InputError, match=r"data\.layout=table"):
        read("(1,7)\n(2,8)\n")
    assert pairs(read("(1,7)\n(2,8)\n", layout="table")) == [("(1", "7)"), ("(2", "8)")]
