"""The bandwidth search among several minima, and the local constant fits of Li, Zhou and Zhu."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone

import pycausal
from pycausal import datasets
from pycausal.models import KernelRegressor, SDRRegressor
from pycausal.smoothing import search
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import local_smoother
from validation import curves


def held_out_error(x, y, bandwidth, degree):
    _, fitted = local_smoother(None, x, np.ones(len(x)), Kernel(), bandwidth, degree, y[:, None])
    return np.mean((y - fitted[:, 0]) ** 2)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_search_is_as_good_as_a_grid_on_the_rough_design(degree):
    controls = datasets.simulate("cate_rough", 2000, 0).data.query("a == 0")
    x, y = controls[["x1"]].to_numpy(), controls.y.to_numpy()
    grid = np.geomspace(0.01, 3, 30)[:, None] * x.std()
    least = min(held_out_error(x, y, bandwidth, degree) for bandwidth in grid)
    found = KernelRegressor(degree=degree).fit(x, y).bandwidth_
    assert held_out_error(x, y, found, degree) < 1.001 * least


@pytest.mark.parametrize(
    ("dim", "mean"),
    [
        (3, lambda x: np.sin(4 * x[:, 0]) + 1.4 * np.sin(80 * x[:, 1])),
        (2, lambda x: 2 * np.sin(30 * x[:, 0]) * np.sin(30 * x[:, 1])),
    ],
    ids=["in one column", "in two together"],
)
def test_the_search_finds_fine_detail(dim, mean):
    rng = np.random.default_rng(0)
    x, new = rng.random((2, 1000, dim))
    model = KernelRegressor().fit(x, mean(x) + rng.normal(size=1000))
    # The detail has a variance of 1, which is the error of a fit that smooths it away.
    assert np.mean((model.predict(new) - mean(new)) ** 2) < 0.6


def test_a_smooth_mean_keeps_the_first_minimum(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.random((200, 1))
    responses = np.sin(6 * x[:, 0]) + rng.normal(size=(20, 200))
    found = [KernelRegressor().fit(x, y).bandwidth_[0] for y in responses]
    monkeypatch.setattr(search, "_look_around", lambda *_: [])
    assert found == [KernelRegressor().fit(x, y).bandwidth_[0] for y in responses]


def nadaraya_watson(at, x, y, bandwidth, order=2):
    u = (at[:, None] - x[None]) / bandwidth
    kernel = np.exp(-(u**2) / 2)
    if order == 4:
        kernel *= 3 - u**2
    kernel = kernel.prod(axis=2)
    return kernel @ y / kernel.sum(axis=1)


@pytest.mark.parametrize("name", ["OR-N", "OR-S", "IPW-N", "IPW-S"])
def test_the_papers_calls_give_its_formulas(name):
    data, formula, _ = datasets.simulate("cate_model1", curves.N, 0)
    call = curves.paper_call(1, name)
    x, y, treated = data[["x1", "x2"]].to_numpy(), data.y.to_numpy(), data.a.to_numpy() == 1
    if name.startswith("OR"):
        model, rows, response = call["outcome_model"], treated, y
    else:
        model, rows, response = call["propensity_model"], slice(None), treated.astype(float)
    index = x
    if name.endswith("S"):
        index = x @ clone(model).fit(x[rows], response[rows]).directions_
    # Y(0) is 0, so only the treated arm counts.
    score = nadaraya_watson(index, index[rows], response[rows], model.bandwidth)
    if name.startswith("IPW"):
        score = np.divide(y, score, out=np.zeros(len(y)), where=treated)
    expected = nadaraya_watson(curves.POINTS[:, None], x[:, :1], score, call["bandwidth"], order=4)
    found = pycausal.fit(formula, data, **call).tidy().estimate
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_reduction_pickled_without_a_degree_is_still_local_linear():
    x = np.random.default_rng(0).normal(size=(100, 2))
    model = SDRRegressor("sir", 1, 0.5, 2)
    del vars(model)["degree"]
    refitted = clone(pickle.loads(pickle.dumps(model))).fit(x, x[:, 0] ** 3)
    linear = SDRRegressor("sir", 1, 0.5, degree=1).fit(x, x[:, 0] ** 3)
    np.testing.assert_array_equal(refitted.predict(x), linear.predict(x))


def test_a_reduction_refuses_an_unknown_degree():
    with pytest.raises(pycausal.PycausalError, match="degree"):
        SDRRegressor(degree=2).fit(np.eye(5), np.arange(5.0))
