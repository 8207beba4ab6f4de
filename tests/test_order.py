"""The quick ways to order many rows give what NumPy gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pycausal.reading.columns import levels_of
from pycausal.smoothing import order

ROWS = 3 * order.BUCKETS
SHAPES = {
    "normal": lambda x: x,
    "tied": np.round,
    "constant": np.ones_like,
    "skewed": lambda x: np.exp(8 * x),
    "one far outlier": lambda x: np.r_[x[1:], 1e70],
    "a few roundings apart": lambda x: 1e15 + x,
    "too close to scale": lambda x: x * 1e-310,
    "infinite": lambda x: np.r_[x[1:], np.inf],
    "every other row of a longer array": lambda x: np.repeat(x, 2)[::2],
}


@pytest.fixture(params=SHAPES)
def x(request):
    return SHAPES[request.param](np.random.default_rng(0).normal(size=ROWS))


def test_rows_are_put_in_order(x):
    found = order.order_of(x)
    assert_array_equal(x[found], np.sort(x))
    assert_array_equal(np.sort(found), np.arange(ROWS))


def test_order_statistics_are_those_of_a_full_sort(x):
    ranks = np.array([ROWS - 1, 0, 1, 777, 777, ROWS // 2, ROWS - 2])
    assert_array_equal(order.order_statistics(x, ranks), np.sort(x)[ranks])


def test_quantiles_are_numpys(x):
    levels = [0, 0.013, 0.5, 0.99]
    assert_allclose(order.plain_quantiles(x, levels), np.quantile(x, levels), 1e-12, atol=1e-322)


@pytest.mark.parametrize("numbers", [[7, -2, 7, 0, 3] * 9, [5], [2**63 - 1, -(2**63)]], ids=len)
def test_whole_numbers_get_the_levels_that_pandas_gives(numbers):
    codes, labels = levels_of(pd.Series(numbers))
    expected_codes, expected_labels = pd.factorize(pd.Series(numbers), sort=True)
    assert_array_equal(codes, expected_codes)
    assert labels == expected_labels.tolist()
