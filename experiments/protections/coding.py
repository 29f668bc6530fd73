"""The protections in `coding`."""

from experiments.protections.protection import Protection

AUDIT = "tests/audit/test_audit.py::test_"
FRESH = AUDIT + "seeds_and_masks_are_fresh"
NUMBERS = "tests/flower/test_numbers.py::test_"
OWN = "tests/protocol/test_own_rows.py::test_"

PROTECTIONS = [
    Protection(
        "seeds come from the system",
        "coding/randomness.py",
        "os.urandom(len(buffer))",
        "np.random.default_rng(0).bytes(len(buffer))",
        FRESH,
    ),
    Protection(
        "reads are checked",
        "coding/decoder.py",
        "if not failed.any():",
        "if True:",
        "tests/protocol/test_faults.py::test_a_liar_that_keeps_its_old_shares_is_outvoted",
    ),
    Protection(
        "rounding has no bias",
        "coding/fixed_point.py",
        "np.floor(exact + dither)",
        "np.rint(exact)",
        NUMBERS + "400_clients_that_each_add_3e_5_move_the_weights_by_that",
    ),
    Protection(
        "a leaf's symbols are uniform",
        "coding/point_functions.py",
        "stream.symbols(self.field, count=1)[0]",
        "0",
        "tests/coding/test_point_functions.py::test_a_leafs_symbols_are_exactly_uniform",
    ),
    Protection(
        "dealers get only ciphertexts",
        "coding/randomness.py",
        "cipher.update(counters.tobytes())",
        "bytes(counters.nbytes)",
        OWN + "a_dealer_gets_no_other_databases_share",
    ),
    Protection(
        "the noise is exactly Gaussian",
        "coding/gaussian.py",
        " & ~is_minus_zero",
        "",
        "tests/coding/test_gaussian.py::test_the_sampler_has_the_exact_distribution",
    ),
]
