"""Refuses by name the formats that are not read, many of which would pass for a table."""

import re

from flwr_fsl.errors import InputError

# Each description in this file completes the sentence "the file is ...", and gives the remedy.
WORKBOOK = "a workbook or another office document. Save the sheet as CSV"
_CONVERT = "Convert it to CSV, JSON Lines or Parquet, with one interaction in each row"
JSON_DOCUMENT = f"a JSON document, not JSON Lines with one object on each line. {_CONVERT}"
BLOCKS = (
    "in blocks, each under a heading that names an item or a user, as in the Netflix Prize. "
    "Put the heading's id into each row of its block"
)

# Each pattern here is matched against the first bytes of the file.
_BINARY = {
    rb"\xd0\xcf\x11\xe0": WORKBOOK,
    rb"PK\x03\x04": "a zip archive inside another archive. Unpack it",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Unpack it",
    rb"7z\xbc\xaf": "a 7z archive. Unpack it",
    rb"Rar!\x1a": "a RAR archive. Unpack it",
    rb"(?s).{257}ustar(\x00|  \x00)": "a tar archive. Unpack it",
    rb"SQLite format 3\x00": f"an SQLite database. {_CONVERT}",
    rb"ARROW1\x00|FEA1\x00": f"Arrow or Feather. {_CONVERT}",
    rb"Obj\x01": f"Avro. {_CONVERT}",
    rb"\x93NUMPY": f"a NumPy array. {_CONVERT}",
    rb"\x80[\x02-\x05]": f"a Python pickle. {_CONVERT}",
    rb"\x89HDF|MATLAB \d\.\d MAT": f"HDF5 or MATLAB data. {_CONVERT}",
    rb"%PDF-": f"a PDF. {_CONVERT}",
}
# Each pattern here is matched against the start of the text, in any case.
_TEXT = {
    r"<(\?xml|!doctype|html)": f"XML or HTML. {_CONVERT}",
    r'\[\s*+(\{\s*+"|\[\s*+["\d])|\{ *\n': JSON_DOCUMENT,
    r"\{u?'": f"Python dictionaries, not JSON. {_CONVERT}",
    r"%%MatrixMarket(?! matrix coordinate (real|integer) general)": (
        f"Matrix Market, and not general coordinates with real or integer values. {_CONVERT}"
    ),
    r"version https://git-lfs": "a Git LFS pointer. Fetch the data with git lfs pull",
    r"\d+:[ ,;\t]*\n": BLOCKS,
}
# A table with odd ids could fit these patterns too, so they are not tried if data.layout is set.
_LIKELY = {
    r"<\w+[^<>\n]*>\s*<": "XML or HTML",
    r"""[\[(] *["'\d][^\n,]*,.*[\])],? *\n""": "JSON arrays or Python tuples",
    r"(.*\n){1,4}(?=.*[-=] *[|+] *:?[-=]|-+ +-)[-=+|: ]{5,}\n.": "a Markdown or console table",
    r"(%.*\n|\n)*+@relation\b": "ARFF",
    r"(.*\n)*?(INSERT INTO \S+ *(\(|VALUES)|CREATE TABLE .*\()": "an SQL dump",
    r"(---\n)?(\w+:\n *)?- +\w+: ": "YAML",
    r"\S+( +(qid|\d+):[-\d.e]+){2,} *\n": "LIBSVM, with pairs such as 7:4.5",
}


def refuse_foreign(head: bytes, start: str, layout: str | None) -> None:
    """Refuse a file that is in a known other format.

    `head` is the first bytes of the file, and `start` is the same as text.
    """
    for pattern, description in _BINARY.items():
        if re.match(pattern, head):
            raise InputError(f"the file is {description}.")
    for text_pattern, description in _TEXT.items():
        if re.match(text_pattern, start, re.IGNORECASE):
            raise InputError(f"the file is {description}.")
    if layout is not None:
        return
    for text_pattern, name in _LIKELY.items():
        if re.match(text_pattern, start, re.IGNORECASE):
            raise InputError(
                f"the file looks like {name}. {_CONVERT}. If it has that form already, "
                "set data.layout=table."
            )
