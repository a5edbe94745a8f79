import numpy as np
import pytest

from fsqrppa_dask.blocks import GenotypeBlock, simd_bytes, subsets

pytestmark = pytest.mark.skipif(not simd_bytes.AVAILABLE, reason="needs AVX2")


@pytest.mark.parametrize(("n", "p", "sizes"), [(5, 1, [1]), (257, 7, [9, 60]), (3001, 10, [100, 1, 40])])
def test_sums_over_sets_are_products_with_their_indicators(n, p, sizes, rng):
    calls, members = rng.integers(-1, 3, (n, p)).astype(np.int8), rng.random((sum(sizes), n)) < 0.5
    calls[:, 0], members[0] = 2, True  # the greatest sum that a byte must hold
    padded = np.pad(members, ((0, 0), (0, -n % 256)))
    sets = subsets.side_by_side([subsets.as_nibbles(own) for own in np.split(padded, np.cumsum(sizes)[:-1])])
    sums = GenotypeBlock.from_calls(calls).sums_over(sets)
    np.testing.assert_array_equal(sums[:, : len(members)], calls.clip(0).T.astype(int) @ members.T)
