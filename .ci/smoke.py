"""Run the README's example and each target on an installed pycausal, outside the checkout."""

import os
import re
import subprocess
import sys
import tempfile
from importlib import resources
from pathlib import Path

import numpy as np

import pycausal
from pycausal import datasets, fit

ROOT = Path(__file__).resolve().parents[1]
TARGETS = {
    "cb_mean": ("mean_four_arms", {}),
    "dr_l1": ("l1_bimodal", {"outcome_model": "kernel"}),
    "dr_cate": ("cate_sine", {"by": "x1"}),
    "cb_dose": ("dose_normal", {"balance": "gmm"}),
    "dr_changepoint": ("changepoint_scenario3", {"time": "time", "baseline": 30}),
}

os.environ["MPLBACKEND"] = "Agg"
assert not Path(pycausal.__file__).is_relative_to(ROOT), "this is the checkout's copy"
for name in ("py.typed", "_ext/kernel_sums.pyi", "datasets/nhefs.md"):
    assert (resources.files(pycausal) / name).is_file(), f"{name} is not installed"

readme = (ROOT / "README.md").read_text(encoding="utf-8")
example, shown = re.findall(r"```(?:python|output)\n(.*?)```", readme, re.DOTALL)[:2]
with tempfile.TemporaryDirectory() as folder:
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=folder, text=True)
assert printed.split() == shown.split(), f"the README's example printed:\n{printed}"

for method, (design, options) in TARGETS.items():
    data, formula, _ = datasets.simulate(design, 500)
    result = fit(formula, data, method=method, **options)
    assert np.isfinite(result.tidy().select_dtypes("number")).all(axis=None), method
    assert result.plot().axes[0].has_data(), method
subprocess.run([sys.executable, "-m", "pycausal", "--version"], check=True)
