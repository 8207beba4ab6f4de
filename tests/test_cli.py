import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import pycausal
from pycausal._cli import main
from tests.support import METHODS, frame

FORMULA = "y ~ a | x + z"


@pytest.fixture
def path(tmp_path):
    frame().to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method dr_l1 --bounds=-9,none --n-boot 50", {"bounds": (-9, None), "n_boot": 50}),
        ("--method ipw_mean --normalize false --reference 1", {"normalize": False, "reference": 1}),
        ("--method dr_cate --by x,group --bandwidth 2", {"by": ["x", "group"], "bandwidth": 2}),
        ('--method dr_mean --propensity {"0":0.4}', {"propensity": 0.6}),
        ("--method dr_changepoint --time t --baseline 8", {"time": "t", "baseline": 8}),
    ],
)
def test_flags_are_the_options_of_fit(flags, options, path, capsys):
    assert main(["fit", FORMULA, path, *flags.split()]) == 0
    result = pycausal.fit(FORMULA, path, method=flags.split()[1], **options)
    assert capsys.readouterr().out == f"{result}\n"


def test_formats_and_the_plot(path, capsys, tmp_path):
    result, out = pycausal.fit(FORMULA, path, method="dr_mean"), {}
    for name in ("json", "csv", "markdown", "latex", "html"):
        assert main(["fit", FORMULA, path, "--method", "dr_mean", "--format", name]) == 0
        out[name] = capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out["csv"])), result.tidy())
    assert json.loads(out["json"])["tidy"] == result.tidy().to_dict("records")
    for name in ("markdown", "latex", "html"):
        assert out[name].strip() == getattr(result.summary(), f"to_{name}")().strip()
    main(["fit", FORMULA, path, "--method", "dr_mean", "--plot", str(tmp_path / "a.png")])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("formula", "flags", "words"),
    [
        ("y ~ a | xx", "--method dr_mean", "Did you mean 'x'"),
        (FORMULA, "--method aipw", "dr_mean"),
        (FORMULA, "--method dr_mean --by x", "does not take by"),
        (FORMULA, "--method dr_mean --level 95", "between 0 and 1"),
        (FORMULA, "--method dr_mean --plot no/such/folder.png", "no/such"),
    ],
)
def test_an_error_is_one_line_and_a_status(formula, flags, words, path, capsys):
    assert main(["fit", formula, path, *flags.split()]) == 1
    out, error = capsys.readouterr()
    assert not out and words in error and error.count("\n") == 1


def test_methods_and_version(capsys):
    assert main(["methods"]) == 0
    listed = capsys.readouterr().out
    assert all(f"{name}:" in listed for name in METHODS)
    printed = subprocess.check_output([sys.executable, "-m", "pycausal", "--version"], text=True)
    assert printed == f"pycausal {pycausal.__version__}\n"
