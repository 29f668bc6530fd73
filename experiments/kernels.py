"""Encoding and decoding beside the same products in galois, and beside a memory copy.

python -m experiments.kernels
"""

import time
from fractions import Fraction

import galois
import numpy as np

from experiments.common import markdown
from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.randomness import SystemSource
from flwr_fsl.coding.rsrc import Code

ROWS, WIDTH, DATABASES, READERS = 32_768, 33, (0, 1, 2, 3), (0, 1, 2)


def best(work, repeats: int) -> float:
    work()  # compiles
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def measure() -> str:
    field, scalars = Field(MERSENNE_31), galois.GF(MERSENNE_31)
    code = Code(field, 3, 1, Fraction(0), WIDTH)
    cells = SystemSource().symbols(field, len(code.cells) * ROWS).reshape(-1, ROWS)
    rows, noise = cells[:WIDTH], cells[WIDTH:]
    for _ in range(10):  # Enough work that the compiled kernel takes over, as in a large job.
        shares = code.encode(rows, noise, DATABASES)
    answers = [shares[j][code.read_planes(j, len(READERS))] for j in READERS]

    omega = np.zeros((code.D, code.D, code.blocks, ROWS), np.uint32)
    for (block, a, b), plane in zip(code.cells, cells, strict=True):
        omega[a, b, block] = omega[b, a, block] = plane
    omega = scalars(omega.reshape(code.D, -1))
    psi = scalars([field.powers(database + 1, code.D) for database in DATABASES])
    # The two triangular solves of a read: three cells from three answers, then one from five.
    first, second = scalars.Random((2, 3)), scalars.Random((1, 5))
    received = scalars(np.concatenate(answers).reshape(5, -1))
    if not (
        np.array_equal((psi @ omega).reshape(shares.shape), shares)
        and np.array_equal(code.reader(READERS).decode(answers)[0], rows)
    ):
        raise SystemExit("The kernels and galois disagree.")

    jobs = {
        "encode": (
            lambda: code.encode(rows, noise, DATABASES),
            lambda: psi @ omega,
            [cells, shares],
        ),
        "decode": (
            lambda: code.reader(READERS).decode(answers),
            lambda: (first @ received[:3], second @ received),
            [*answers, rows],
        ),
    }
    table = [["", "ours", "galois", "memory copy", "faster than galois", "slower than the copy"]]
    for name, (ours, theirs, arrays) in jobs.items():
        targets = [np.empty_like(array) for array in arrays]
        copy = best(lambda a=arrays, t=targets: list(map(np.copyto, t, a)), 20)
        fast, slow = best(ours, 20), best(theirs, 2)
        times = [f"{1000 * seconds:,.1f} ms" for seconds in (fast, slow, copy)]
        table.append([name, *times, f"{slow / fast:.0f}×", f"{fast / copy:.1f}×"])
    return markdown(table)


if __name__ == "__main__":
    print(measure())
