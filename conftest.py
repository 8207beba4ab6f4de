"""Settings for the tests and the docstring examples alike."""

import os
import sys
from functools import partial

import pytest

os.environ["MPLBACKEND"] = "Agg"

_VECTORS = ("portable", "baseline", "avx2")


def pytest_addoption(parser):
    parser.addoption("--vectors", choices=_VECTORS, help="the widest compiled loops to use")


def pytest_configure(config):
    """Run as on a processor with narrower vectors."""
    vectors = config.getoption("vectors")
    if vectors is not None:
        from pycausal._ext import cross_products
        from pycausal.smoothing import kernels

        kernels._FASTEST_PATH = vectors
        cross_products.weighted_cross = partial(
            cross_products.weighted_cross, path=_VECTORS.index(vectors)
        )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
