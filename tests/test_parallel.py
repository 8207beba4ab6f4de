"""One core, two cores and a real Dask cluster give the same numbers."""

import os
import threading
from pathlib import Path

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.linear_model import LinearRegression

from pycausal import _runtime
from pycausal.inference import parallel
from tests.support import frame, run
from validation import means
from validation.common import replicate

pytestmark = pytest.mark.xdist_group("cluster")


class Witness(LinearRegression):
    """Logs the process of each fit, and kills the first worker to reach its tenth."""

    def __init__(self, folder="", parent=0, deadly=False):
        super().__init__()
        self.folder, self.parent, self.deadly = folder, parent, deadly

    def fit(self, X, y, sample_weight=None):
        log, marker = Path(self.folder, f"{os.getpid()}.log"), Path(self.folder, "killed")
        with log.open("a") as file:
            file.write(".")
        if self.deadly and os.getpid() != self.parent and log.stat().st_size >= 10:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return super().fit(X, y, sample_weight)


def refit(folder, deadly=False, **options):
    folder.mkdir()
    model = Witness(str(folder), os.getpid(), deadly)
    options = {"bootstrap": "refit", "n_boot": 24, "folds": 2, **options}
    table = run("dr_mean", frame(), outcome_model=model, **options).tidy()
    return table, {int(log.stem) for log in folder.glob("*.log")} - {os.getpid()}


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("deadly", [False, True])
def test_two_processes(deadly, tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_PROCESSES", 0)
    alone, others = refit(tmp_path / "one", n_jobs=1)
    shared, workers = refit(tmp_path / "two", deadly, n_jobs=2)
    pd.testing.assert_frame_equal(shared, alone, check_exact=True)
    assert workers and not others and (tmp_path / "two" / "killed").exists() == deadly


@pytest.mark.parametrize("backend", ["threading", "sequential"])
def test_a_backend_that_shares_memory_pickles_nothing(backend):
    lock = threading.Lock()

    class Locked(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            with lock:
                return super().fit(X, y, sample_weight)

    options = {"outcome_model": Locked(), "bootstrap": "refit", "n_boot": 24, "folds": 2}
    alone = run("dr_mean", frame(), n_jobs=1, **options).tidy()
    with joblib.parallel_config(backend=backend, n_jobs=2):
        shared = run("dr_mean", frame(), **options).tidy()
    pd.testing.assert_frame_equal(shared, alone, check_exact=True)


def test_joblibs_n_jobs_is_the_default(tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(_runtime, "_usable_cores", lambda: 8)
    with joblib.parallel_config(n_jobs=1):
        _, workers = refit(tmp_path / "one")
    assert not workers
    for config, own, expected in [
        ({"n_jobs": 3}, None, 3),
        ({"n_jobs": -2}, None, 7),
        ({"n_jobs": 1}, 2, 2),
        ({"backend": "threading"}, None, 8),
        ({"prefer": "threads"}, None, 8),
    ]:
        with joblib.parallel_config(**config), _runtime.running(own):
            assert _runtime.job_count() == expected


@pytest.mark.parametrize("deadly", [False, True])
def test_dask(deadly, client, tmp_path):
    alone, _ = refit(tmp_path / "one", n_jobs=1)
    client.wait_for_workers(2)
    cluster = set(client.run(os.getpid).values())
    with joblib.parallel_config(backend="dask"):
        spread, workers = refit(tmp_path / "dask", deadly)
    pd.testing.assert_frame_equal(spread, alone, check_exact=True)
    assert workers & cluster and (tmp_path / "dask" / "killed").exists() == deadly


def test_folds_sites_and_studies_on_dask(client, tmp_path):
    def work(name):
        folds, workers = refit(tmp_path / name, bootstrap="auto", folds=4)
        sites = run("dr_l1", frame(600), site="group").sites()
        return folds, sites, replicate(means.one_four_arms, 4, 500, {}), workers

    *alone, _ = work("one")
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        *spread, workers = work("dask")
    assert workers
    for first, second in zip(alone, spread, strict=True):
        pd.testing.assert_frame_equal(first, second, check_exact=True)
