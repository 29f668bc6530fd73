"""Encoding and decoding beside the same products in galois, and beside a memory copy.

python -m experiments.kernels
"""

import time
from collections.abc import Callable
from fractions import Fraction

import galois
import numpy as np

from experiments.common import markdown
from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.coding.rsrc import Code

ROWS = 32_768
WIDTH = 33
DATABASES = (0, 1, 2, 3)
READERS = (0, 1, 2)
# The compiled kernel takes over only after this much work, which any large job has.
WARM_UP_ENCODINGS = 10
HEADING = ["", "ours", "galois", "memory copy", "faster than galois", "slower than the copy"]

Work = Callable[[], object]


def best_seconds(work: Work, repeats: int) -> float:
    # The first call is not timed, because it may compile.
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def table_row(name: str, ours: Work, with_galois: Work, touched: list[np.ndarray]) -> list[str]:
    """Time a job both ways, and time a plain copy of the arrays that it reads and writes."""
    targets = [np.empty_like(array) for array in touched]

    def copy() -> None:
        for target, array in zip(targets, touched, strict=True):
            np.copyto(target, array)

    copy_seconds = best_seconds(copy, repeats=20)
    our_seconds = best_seconds(ours, repeats=20)
    galois_seconds = best_seconds(with_galois, repeats=2)
    return [
        name,
        milliseconds(our_seconds),
        milliseconds(galois_seconds),
        milliseconds(copy_seconds),
        f"{galois_seconds / our_seconds:.0f}×",
        f"{our_seconds / copy_seconds:.1f}×",
    ]


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.1f} ms"


def message_matrices(code: Code, cells: np.ndarray) -> np.ndarray:
    """The paper's symmetric matrices Ω of all blocks and rows, side by side.

    `cells` is (cells, rows), and the result is (D, D × blocks × rows).
    """
    omega = np.zeros((code.D, code.D, code.blocks, ROWS), np.uint32)
    for (block, a, b), plane in zip(code.cells, cells, strict=True):
        omega[a, b, block] = plane
        omega[b, a, block] = plane
    return omega.reshape(code.D, -1)


def measure() -> str:
    """Check that the kernels agree with galois, and return a table of their times."""
    field = Field(MERSENNE_31)
    code = Code(field, D=3, E=1, delta=Fraction(0), width=WIDTH)
    cells = SystemSource().symbols(field, len(code.cells) * ROWS).reshape(-1, ROWS)
    rows = cells[:WIDTH]
    noise = cells[WIDTH:]

    def encode() -> np.ndarray:
        return code.encode(rows, noise, DATABASES)

    for _ in range(WARM_UP_ENCODINGS):
        shares = encode()
    answers = [shares[database][code.read_planes(database, len(READERS))] for database in READERS]

    def decode() -> np.ndarray:
        return code.reader(READERS).decode(answers)[0]

    galois_array = galois.GF(MERSENNE_31)
    omega = galois_array(message_matrices(code, cells))
    psi = galois_array([field.powers(database + 1, code.D) for database in DATABASES])

    def encode_with_galois() -> np.ndarray:
        return psi @ omega

    # A read is two triangular solves: two cells from three symbols, and then one from five. Only
    # their time matters here, so random matrices of those shapes will do.
    first_solve = galois_array.Random((2, 3))
    second_solve = galois_array.Random((1, 5))
    received = galois_array(np.concatenate(answers).reshape(5, -1))

    def decode_with_galois() -> tuple[np.ndarray, np.ndarray]:
        return first_solve @ received[:3], second_solve @ received

    shares_agree = np.array_equal(encode_with_galois().reshape(shares.shape), shares)
    rows_come_back = np.array_equal(decode(), rows)
    if not (shares_agree and rows_come_back):
        raise SystemExit("The kernels and galois disagree.")

    encoding = table_row("encode", encode, encode_with_galois, touched=[cells, shares])
    decoding = table_row("decode", decode, decode_with_galois, touched=[*answers, rows])
    return markdown([HEADING, encoding, decoding])


if __name__ == "__main__":
    print(measure())
