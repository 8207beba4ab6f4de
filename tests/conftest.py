import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from pycausal import datasets

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real():
    """Load a public data set that is not ours to bundle, from PYCAUSAL_DATA."""
    folder = Path(os.environ.get("PYCAUSAL_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("the reference data sets are absent: set PYCAUSAL_DATA to their folder")
    return lambda name: pd.read_csv(folder / f"{name}.csv")


@pytest.fixture
def nhefs():
    return datasets.load("nhefs")
