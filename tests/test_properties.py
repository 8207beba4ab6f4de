"""Seeded properties of every method, over generated frames and formulas."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pycausal import PycausalError
from tests.support import assert_same, frame, numbers, over, run

SPOILERS = {
    "none": lambda v, rng: v,
    "gaps": lambda v, rng: v.mask(rng.random(len(v)) < 0.2),
    "rounded": lambda v, rng: v.round(),
    "constant": lambda v, rng: 0 * v + 1,
    "nearly constant": lambda v, rng: v.where(np.arange(len(v)) < 2, 0),
    "binary": lambda v, rng: v > v.median(),
    "labels": lambda v, rng: v.round().astype(str).radd("level "),
    "skewed": lambda v, rng: np.exp(3 * v),
    "zeros": lambda v, rng: v.clip(0),
    "outlier": lambda v, rng: v.mask(np.arange(len(v)) == 1, 10**7),
    "tiny": lambda v, rng: v * 1e-12,
}
TERMS = ["x", "z", "group", "I(x^2)", "x:z", "log(z)", "C(t)", "ns(z, 3)", "x * group", "I(z > 0)"]


@over()
def test_a_fit_is_finite_or_refused(method):
    """A refusal passes, so enough of the examples must be fitted."""
    fitted = []

    @settings(max_examples=20)
    @given(
        n=st.sampled_from([240, 120, 40, 12, 3]),
        seed=st.integers(0, 999),
        spoiled=st.dictionaries(
            st.sampled_from(["y", "a", "dose", "x", "z"]),
            st.sampled_from(list(SPOILERS)),
            max_size=3,
        ),
        terms=st.lists(st.sampled_from(TERMS), max_size=3, unique=True),
    )
    def check(n, seed, spoiled, terms):
        fitted.append(is_fitted(method, n, seed, spoiled, terms))

    check()
    assert np.mean([each for each in fitted if each is not None]) >= 0.25


def is_fitted(method, n, seed, spoiled, terms):
    data, rng = frame(n, seed), np.random.default_rng(seed)
    data = data.assign(**{name: SPOILERS[how](data[name], rng) for name, how in spoiled.items()})
    options = {"threshold": 4} if n < 99 and method.endswith("point") else {}
    try:
        result = run(method, data, " + ".join(terms), **options)
    except PycausalError:
        return False if n >= 40 else None  # a dozen rows are rightly refused, and do not count
    table = numbers(result)
    # A grid point in a gap of the data has no answer, and a note says so.
    blank = table.isna().all(axis=1) & any("NaN" in note for note in result.notes)
    assert np.isfinite(table[~blank]).all(axis=None) and not blank.all()
    assert max(map(len, str(result).splitlines())) <= 80
    return True


CHANGES = st.sampled_from([(1e-6, 0), (1e6, 0), (1, 1e9), (2.54, -40)])


@over()
@settings(max_examples=4)
@given(seed=st.integers(0, 999), y=CHANGES, x=CHANGES, dose=CHANGES)
def test_units_do_not_matter(method, seed, y, x, dose):
    data = frame(seed=seed)
    # Values on a binary lattice, which adding 1e9 does not round.
    data[["y", "x", "dose"]] = (data[["y", "x", "dose"]] * 2**20).round() / 2**20
    shift = 0 if method == "ipw_changepoint" else y[1]  # the Horvitz-Thompson form
    moved = data.assign(
        y=data.y * y[0] + shift, x=data.x * x[0] + x[1], dose=data.dose * dose[0] + dose[1]
    )
    plain, found = numbers(run(method, data)), numbers(run(method, moved))
    if method.endswith("dose"):
        found[found.columns.difference(["std_error", "p_value"])] -= shift
        plain, found = plain.drop(columns="p_value"), found.drop(columns="p_value")
    if not method.endswith("l1") and method != "dr_changepoint":
        found[found.columns.difference(["p_value"])] /= y[0]
    np.testing.assert_allclose(found, plain, rtol=1e-3, atol=1e-3)


@over()
@settings(max_examples=3)
@given(seed=st.integers(0, 999), labels=st.permutations(["b", "Z", "é"]))
def test_row_order_and_labels_do_not_matter(method, seed, labels):
    data = frame(seed=seed)
    shuffled = data.sample(frac=1, random_state=seed)
    assert_same(run(method, shuffled, "x + z + group"), run(method, data, "x + z + group"), 1e-5)
    if not method.endswith("dose"):
        named = run(method, data.assign(a=data.a.map(labels.__getitem__)), reference=labels[0])
        assert_same(named, run(method, data), 1e-5)
