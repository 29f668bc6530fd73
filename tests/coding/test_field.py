import galois
import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given
from hypothesis import strategies as st

from flwr_fsl.coding import linear
from flwr_fsl.coding.field import MERSENNE_31, Field
from flwr_fsl.coding.fixed_point import FixedPoint
from flwr_fsl.coding.linear import LinearMap
from flwr_fsl.coding.randomness import Keystream, Source, nonzero_at

PRIMES = [2, 13, 127, 251, 257, 65_521, MERSENNE_31]


def operands(field):
    """All pairs of the extremes, then enough random symbols to span several tiles."""
    p, rng = field.prime, np.random.default_rng(0)
    edges = np.array([0, 1, p // 2, (p // 2 + 1) % p, (p - 2) % p, p - 1])
    pairs = np.repeat(edges, 6), np.tile(edges, 6)
    return [
        np.concatenate([part, rng.integers(0, p, 130_000)]).astype(field.dtype) for part in pairs
    ]


@pytest.mark.parametrize("prime", [*PRIMES, 2**61 - 1])
def test_sums_match_python_integers(prime):
    field = Field(prime)
    left, right = operands(field)
    total, difference = left.copy(), left.copy()
    field.add_to(total, right)
    field.subtract_from(difference, right)
    assert total.tolist() == ((left.astype(object) + right.astype(object)) % prime).tolist()
    assert difference.tolist() == ((left.astype(object) - right.astype(object)) % prime).tolist()


@pytest.mark.parametrize("prime", PRIMES)
def test_products_and_inverses_match_galois(prime):
    field, oracle = Field(prime), galois.GF(prime, compile="python-calculate")
    left, right = (part[:300] for part in operands(field))
    assert (
        field.multiply(left, right).tolist()
        == (oracle(left.tolist()) * oracle(right.tolist())).tolist()
    )
    assert field.invert(left[left > 0]).tolist() == (oracle(left[left > 0].tolist()) ** -1).tolist()


@pytest.mark.parametrize("prime", [13, MERSENNE_31])
def test_interpolation_inverts_the_vandermonde_matrix(prime):
    field, points = Field(prime), [1, 2, 5, prime - 1]
    matrix = galois.GF(prime, compile="python-calculate")([field.powers(x, 4) for x in points])
    assert field.interpolation(points).tolist() == np.linalg.inv(matrix).tolist()


@pytest.mark.parametrize("method", ["apply_tiled", "apply_compiled"])
@pytest.mark.parametrize("terms", [1, 3, 4, 11])
@pytest.mark.parametrize("extreme", [False, True])
def test_bulk_products_match_python_integers(method, terms, extreme):
    p, rng = MERSENNE_31, np.random.default_rng(terms)
    low = p - 1 if extreme else 0
    matrix, planes = rng.integers(low, p, (5, terms)), rng.integers(low, p, (terms, 7000))
    mapping = LinearMap(Field(p), [dict(enumerate(row)) for row in matrix.tolist()])
    result = getattr(mapping, method)(np.split(planes.astype(np.uint32), [terms // 2]))
    assert result.tolist() == (matrix.astype(object) @ planes.astype(object) % p).tolist()


def test_numba_takes_over_only_after_enough_work(monkeypatch):
    mapping, used = LinearMap(Field(MERSENNE_31), [{0: 2}]), []
    monkeypatch.setattr(linear, "_products_done", 0)
    monkeypatch.setattr(linear, "_NUMBA_AFTER", 40)
    monkeypatch.setattr(mapping, "apply_compiled", used.append)
    for calls in 0, 1:
        mapping.apply([np.ones((1, 10), np.uint32)])
        assert len(used) == calls


@pytest.mark.parametrize("data", [b"\x01\0\0", b"\x01\0\0\0\0", b"\xff\xff\xff\x7f", b"\xff" * 4])
def test_wrong_lengths_and_symbols_outside_the_field_are_refused(data):
    with pytest.raises(ValueError, match=r"expected 4 bytes|outside"):
        Field(MERSENNE_31).parse(data, 1)


def chi_square(symbols, first, prime):
    counts = np.bincount(symbols, minlength=prime)[first:]
    assert counts.sum() == len(symbols) and len(counts) == prime - first
    return ((counts - counts.mean()) ** 2 / counts.mean()).sum() / (len(counts) - 1)


@pytest.mark.parametrize(("prime", "count"), [(13, 400_000), (251, 60_000), (251, 400_000)])
def test_expanded_symbols_are_uniform(prime, count):
    field, seed = Field(prime), bytes(range(32))
    assert chi_square(Keystream(seed).symbols(field, count), 0, prime) < 2.5
    assert chi_square(Keystream(seed).symbols(field, count, nonzero=True), 1, prime) < 2.5
    assert chi_square(nonzero_at(seed, field, np.arange(count, dtype=np.uint32)), 1, prime) < 2.5
    # The control: bytes reduced without rejection.
    assert chi_square(np.random.default_rng(0).integers(0, 256, count) % prime, 0, prime) > 2.5


def test_the_stream_is_aes_ctr_and_rejects_the_one_value_outside_the_field():
    seed = bytes(range(32))
    expected = (
        Cipher(algorithms.AES256(seed), modes.CTR(bytes(16))).encryptor().update(bytes(200_000))
    )
    words = np.frombuffer(expected, "<u4") & MERSENNE_31
    assert np.array_equal(Keystream(seed).symbols(Field(MERSENNE_31), 50_000), words)

    class Scripted(Source):
        draws = iter([b"\xff\xff\xff\xff\x05\0\0\0", b"\x09\0\0\0"])

        def fill(self, buffer):
            buffer[:] = next(self.draws)

    assert Scripted().symbols(Field(MERSENNE_31), 2).tolist() == [9, 5]


def test_multipliers_agree_between_clients_with_different_rows():
    field, seed = Field(251), bytes(32)
    everything = nonzero_at(seed, field, np.arange(1000, dtype=np.uint32))
    assert np.array_equal(nonzero_at(seed, field, np.uint32([3, 999])), everything[[3, 999]])


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=30), st.sampled_from([-1, 1]))
def test_the_largest_weight_plus_the_largest_sum_cannot_wrap(examples, sign):
    field = Field(MERSENNE_31)
    numbers = FixedPoint(field)
    total = numbers.to_symbols(np.int32([[sign * numbers.limit]]))
    for count in examples:
        weight, highest = np.array([count / sum(examples)]), np.array([[1 - 2**-21]])
        weighed = numbers.weigh(np.array([[sign * 1e30]]), weight, highest)
        field.add_to(total, numbers.to_symbols(weighed.rounded))
        assert weighed.clipped.all()
    values = numbers.to_values(total)
    assert sign * values.item() > numbers.limit == sign * numbers.clamp(values).item()
