"""What the list says about one protection."""

from typing import NamedTuple


class Protection(NamedTuple):
    """With `code` in `file` replaced by `without`, `test` must fail."""

    name: str
    file: str
    code: str
    without: str
    test: str
