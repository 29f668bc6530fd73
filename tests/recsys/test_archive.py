"""A zip archive gives its one table of interactions, or a refusal that says why not."""

import zipfile

import pytest

from flwr_fsl.errors import InputError
from flwr_fsl.recsys.reader import archive
from tests.recsys.files import notes, pairs, zipped

ROWS = "1,7,4,881250949\n2,8,3,881250950\n"
TABLE = "userId,movieId,rating,timestamp\n" + ROWS
FOUND = {
    "ml/ratings.csv": {
        "ml/movies.csv": "movieId,title\n7,Tea\n",
        "ml/tags.csv": "userId,movieId,tag,timestamp\n5,7,dull,881250949\n",
        "ml/ratings.csv": TABLE,
    },
    "ml/u.data": {"ml/u1.base": "5,9,1,881250949\n", "ml/u.data": ROWS},
    "shop.inter": {"shop.item": "item_id:token\tprice:float\n7\t2\n", "shop.inter": TABLE},
    "b.csv": {"a.csv": "user,age\n1,30\n", "b.csv": TABLE},
    "x/visits": {"x/": "", "x/README": "Visits", "__MACOSX/x/._visits": "\0", "x/visits": ROWS},
}


@pytest.mark.parametrize("name", FOUND)
def test_the_table_is_found_among_other_files(read, name):
    data = read(zipped(FOUND[name]))
    assert pairs(data) == [("1", "7"), ("2", "8")]
    assert f"Read {name!r} from the zip archive" in notes(data)


def test_column_keys_help_to_find_the_table(read):
    content = zipped({"a.csv": "wer,alter\n1,30\n", "b.csv": "wer,was\n1,7\n"})
    assert pairs(read(content, user_column="wer", item_column="was")) == [("1", "7")]


def encrypted():
    content = bytearray(zipped({"ratings.csv": TABLE}))
    content[content.rindex(b"PK\x01\x02") + 8] |= 1
    return bytes(content)


REFUSED = {
    "several tables .*'train.csv', 'test.csv'": zipped({"train.csv": TABLE, "test.csv": TABLE}),
    "no clear table .*'a', 'b'": zipped({"a": ROWS, "b": ROWS}),
    "no data files": zipped({}),
    "workbook": zipped({"[Content_Types].xml": "<Types/>"}),
    "NumPy": zipped({"rows.npy": b"\x93NUMPY"}),
    "inside another archive": zipped({"inner.zip": zipped({"ratings.csv": TABLE})}),
    "encrypted": encrypted(),
    "not packed by Deflate": zipped({"ratings.csv": TABLE}, zipfile.ZIP_BZIP2),
    "damaged": zipped({"ratings.csv": TABLE}, zipfile.ZIP_STORED).replace(b"2,8,3", b"2,9,3"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(read, message):
    with pytest.raises(InputError, match=f"data: .*{message}"):
        read(REFUSED[message])


def test_only_a_large_file_is_held_to_the_ratio(read, monkeypatch):
    content = zipped({"ratings.csv": "1,2\n" * 50_000})
    assert len(read(content).users) == 50_000
    monkeypatch.setattr(archive, "ANY_RATIO_UP_TO", 10)
    assert len(read(zipped({"ratings.csv": TABLE})).users) == 2
    with pytest.raises(InputError, match="as a zip bomb does"):
        read(content)


@pytest.mark.parametrize(
    ("limit", "message"), [("archive.MAX_FILES", "over 1 files"), ("source.MAX_SIZE", "exceeds")]
)
def test_size_limits(read, monkeypatch, limit, message):
    monkeypatch.setattr(f"flwr_fsl.recsys.reader.{limit}", 1)
    with pytest.raises(InputError, match=message):
        read(zipped(FOUND["b.csv"]))
