"""The curves' compiled kernels against their NumPy twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pycausal._ext import cells, ordered, pieces, row_powers
from pycausal.inference.rowwise import column_products
from pycausal.models import dose_ordered
from pycausal.smoothing.descriptive import interpolate
from pycausal.smoothing.heavy_rows import HeavyRows
from pycausal.smoothing.products import centred_product
from pycausal.study.dose_basis import DoseShape
from pycausal.study.transforms import natural_basis
from tests import curve_twins as twins

ROWS, NODES, POINTS = 41, 6, 5


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def position(rng):
    """With a row that is left out, and rows at nodes."""
    return np.r_[-1, 0, 3, rng.uniform(0, NODES - 1, ROWS - 3)]


def test_products_are_shared_between_nodes(rng, position):
    weight, left, right = rng.normal(size=ROWS), rng.normal(size=(2, ROWS)).T, rng.random((ROWS, 3))
    total = np.ones((NODES, 2, 3))
    cells.add_products(position, weight, left, right, total)
    assert_allclose(total, 1 + twins.products(position, weight, left, right, NODES))


def test_tables_are_interpolated_at_rows(rng, position):
    given = (position, rng.random(ROWS), rng.random((ROWS, 2)), rng.random((NODES, 2, POINTS)))
    total = np.ones((ROWS, POINTS))
    cells.add_tables(*given, total)
    assert_allclose(total, 1 + twins.tables_at_rows(*given))


@pytest.mark.parametrize("leverage", [None, np.linspace(-1, 4, POINTS)])
def test_residuals_are_weighed(rng, position, leverage):
    factor, residual = rng.normal(size=(2, ROWS, POINTS))
    given = (position, rng.random(ROWS), rng.random((NODES, POINTS)), leverage, 0.9, factor)
    expected = twins.weighed_residuals(*given, residual)
    cells.weigh_residuals(*given, residual)
    assert_allclose(residual, expected)


@pytest.mark.parametrize("past", [NODES - 1.0, np.nan])
def test_a_position_past_the_last_node_is_refused(past):
    position, one, table = np.array([past]), np.ones((1, 1)), np.ones((NODES, 1, 1))
    with pytest.raises(IndexError):
        cells.add_products(position, one[0], one, one, table)
    with pytest.raises(IndexError):
        cells.add_tables(position, one[0], one, table, one)
    with pytest.raises(IndexError):
        cells.weigh_residuals(position, one[0], table[:, 0], None, 0.9, one, one)


@pytest.mark.parametrize("count", [0, 1, 2, 7, 8])
def test_edges_are_counted_as_numpy_counts_them(count):
    edges, x = np.arange(float(count)), np.tile(np.arange(-1, 9, 0.5), 30)
    assert_array_equal(pieces.count_below(edges, x), np.searchsorted(edges, x))


def test_interpolation_is_numpys(rng):
    nodes, values, x = np.sort(rng.random(7)), rng.normal(size=7), rng.uniform(-1, 2, ROWS)
    assert_allclose(interpolate(x, nodes, values), np.interp(x, nodes, values))


def test_cubics_in_pieces_make_the_natural_spline(rng):
    given = (rng.integers(3, size=ROWS), rng.normal(size=ROWS), rng.normal(size=(2, 3, 4)))
    assert_allclose(pieces.piecewise_cubics(*given), twins.piecewise_cubics(*given))
    knots, dose = (0.0, 0.3, 1.1, 1.5, 2.0), rng.uniform(-1, 3, ROWS)
    expected = natural_basis(dose, np.array(knots))[:, :-1]
    assert_allclose(DoseShape((), knots).columns(dose).T, expected, atol=1e-12)


@pytest.mark.parametrize("link", dose_ordered.LINKS, ids=lambda link: link.name)
def test_the_tabulated_tail_gives_the_links_own_chances(rng, link):
    """Some bins are far out in either tail, where a difference near 1 would lose its digits."""
    cuts, code = np.r_[-np.inf, -6:6.1:1.5, np.inf], np.arange(1000) % 10
    index, precision = rng.normal(size=1000), rng.uniform(0.5, 1.5, 1000)
    tail = dose_ordered._tail_of(link)
    chance, ends, pulls, log_slopes = ordered.bin_chances(code, cuts, index, precision, tail, 30)
    low, high = z = np.clip((cuts[[code, code + 1]] - index) * precision, -30, 30)
    expected = np.where(
        low + high < 0, link.below(high) - link.below(low), link.below(-low) - link.below(-high)
    )
    assert_allclose(ends, z)
    assert_allclose(chance, expected, rtol=1e-7)
    assert_allclose(chance, expected, rtol=0, atol=1e-12)
    assert_allclose(pulls, link.density(z) / expected * [[-1], [1]], rtol=1e-6, atol=1e-12)
    is_near = np.abs(z) < 8
    assert_allclose(log_slopes[is_near], link.log_slope(z[is_near]), rtol=1e-5, atol=1e-7)


def test_the_powers_of_rows_are_summed(rng):
    values, group = rng.normal(size=(ROWS, POINTS)), rng.integers(NODES, size=ROWS)
    assert_allclose(row_powers.fourth_powers(values, 3), ((values / 3) ** 4).sum(axis=0))
    total, members = np.ones((NODES, 3, POINTS)), np.eye(NODES)[group].T
    row_powers.add_powers_by_group(group, values, 3, total)
    expected = [members @ each for each in (values, (values / 3) ** 2, (values / 3) ** 4)]
    assert_allclose(total, 1 + np.stack(expected, axis=1))
    with pytest.raises(IndexError):
        row_powers.add_powers_by_group(group + NODES, values, 3, total)


@pytest.mark.parametrize("layout", ["C", "F"])
def test_columns_are_multiplied_in_pairs(rng, layout):
    left, right = (np.array(rng.normal(size=(ROWS, width)), order=layout) for width in (2, 3))
    of_left, of_right = np.array([0, 1, 1, 0]), np.array([2, 2, 0, 1])
    expected = left[:, of_left] * right[:, of_right]
    assert_array_equal(column_products(left, of_left, right, of_right), expected)
    with pytest.raises(IndexError):
        column_products(left, of_right, right, of_left)


def test_the_ordered_models_sums_by_bin(rng):
    code, x = rng.integers(NODES - 1, size=ROWS), rng.normal(size=(ROWS, 3))
    given = (code, *rng.random((2, ROWS)), *rng.normal(size=(3, 2, ROWS)))
    by_cut = np.zeros((3, NODES))
    with_cuts, in_slopes = ordered.add_bin_terms(*given, by_cut)
    cross = np.einsum("sic,sji,ik->cjk", np.eye(NODES)[[code, code + 1]], with_cuts, x)
    expected = twins.bin_terms(*given, x, NODES)
    assert_allclose(by_cut, expected[0])
    assert_allclose(cross, expected[1])
    assert_allclose(in_slopes, expected[2])


@pytest.mark.parametrize("size", [1, 4, 7])
def test_squares_are_summed_by_cell(rng, size):
    position = np.r_[-1, rng.uniform(0, NODES, ROWS - 1)]
    weight, values = rng.normal(size=ROWS), np.asfortranarray(rng.normal(size=(ROWS, size)))
    total = np.zeros((NODES, size * (size + 1) // 2, 2, 2))
    cells.add_squares(position, weight, values, rng.permutation(ROWS), total)
    left, right = np.triu_indices(size)
    expected = np.einsum(
        "ic,ij,pi,si->cjps",
        np.floor(position)[:, None] == np.arange(NODES),
        values[:, left] * values[:, right],
        [weight, weight**2],
        [1 - position % 1, position % 1],
    )
    assert_allclose(total, expected)
    with pytest.raises(IndexError):
        cells.add_squares(position + NODES, weight, values, np.arange(ROWS), total)
    with pytest.raises(IndexError):
        cells.add_squares(position, weight, values, np.array([ROWS]), total)


@pytest.mark.parametrize("rows", [slice(None), slice(2, 5), np.array([4, 0, 1, 4])])
def test_heavy_rows_are_found_in_any_block(rows):
    heavy = HeavyRows.of([np.array([1, 4]), np.array([4, 5])], [np.r_[2.0, 3], np.r_[5.0, 7]])
    factors = np.ones((6, 2))
    factors[[1, 4, 4, 5], [0, 0, 1, 1]] = 2, 3, 5, 7
    errors = np.ones(factors[rows].shape)
    heavy.inflate(errors, rows)
    assert_array_equal(errors, factors[rows])


@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize(("n", "width"), [(0, 3), (1, 1), (300, 0), (300, 5), (129, 16), (50, 17)])
def test_columns_are_centred_and_combined(rng, n, width, layout):
    x, centre = np.array(1e6 + rng.normal(size=(n, width)), order=layout), np.full(width, 1e6)
    table = np.triu(rng.normal(size=(width, 4)))
    for source in (x.T, list(x.T)):
        out = np.full((n, 5), np.nan, order="F")
        centred_product(source, centre, table, out[:, 1:])
        assert_allclose(out[:, 1:], (x - centre) @ table, atol=1e-14)
