"""What a release promised still holds: its names, its numbers and the results that it pickled."""

import json
import lzma
import pickle
import re
from functools import cache

import pytest

from pycausal import Monitor
from tests.corrections import ADJUSTED_SITES, LONE_ROWS, still_held, with_more_shown, without
from tests.support import METHODS, TABLE
from tools.release import RELEASES
from tools.release.cases import CASES
from tools.release.observe import interface, libraries, observe
from tools.release.record import MONITORS, PICKLES

VERSIONS = sorted(folder.name for folder in RELEASES.iterdir() if folder.is_dir())
BY_NAME = {case.name: case for case in CASES}
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")


# Sums, solved equations and Newton's method. Rounding moves them by about 1e-12.
PLAIN = 1e-9
PLAIN_IN_A_DISTANCE = ("/estimate", "/density", "/weight", "/bandwidth")
# Draws come from the root of a nearly singular covariance, whose jitter of 1e-7 divides that
# rounding. A detector replays in single precision, a slope is a difference over a short step, and
# the moments of "gmm" are solved to a gradient of 1e-8.
AMPLIFIED = 1e-5
# A working model's bandwidth search stops once its error falls by under 1e-4 of itself. Where the
# error is flat, rounding decides the step at which that happens.
SEARCHED = 5e-3


@cache
def numbers(version):
    return json.loads(lzma.decompress((RELEASES / version / "numbers.json.xz").read_bytes()))


@cache
def pickles(version):
    return pickle.loads(lzma.decompress((RELEASES / version / PICKLES).read_bytes()))


@cache
def monitors(version):
    if version == "0.1.0":  # its saved monitors are among the fixtures
        return {"results": {}}
    return json.loads(lzma.decompress((RELEASES / version / MONITORS).read_bytes()))


def as_released(case):
    """The options that give the large-sample intervals and the working models of 0.1.0."""
    options = {}
    if "small_sample" in TABLE.options[case.method]:
        options["small_sample"] = False
    if case.method == "dr_l1" and not {"outcome_model", "outcome_predictions"} & set(case.options):
        options["outcome_model"] = "location"
    if case.method.endswith("dose"):
        model = case.options.get("propensity_model", "glm")
        fits_a_dose_model = case.method != "or_dose" and "propensity" not in case.options
        if fits_a_dose_model and model == "glm" and case.options.get("balance") != "linear":
            options["propensity_model"] = "normal"
        if case.options.get("balance") == "gmm":
            options["balance"] = "gmm_printed"
    return options


def each_of(record):
    pairs = [(version, name) for version in VERSIONS for name in record(version)["results"]]
    return pytest.mark.parametrize(("version", "name"), pairs)


def tolerance(case, where):
    """It follows from how the number at `where` is computed, and from nothing in the machine."""
    options = case.options.values()
    if any(model in options for model in ("kernel", "sdr", "forest")):
        return SEARCHED
    is_of_a_distance = case.method.endswith("l1") and not where.endswith(PLAIN_IN_A_DISTANCE)
    is_solved_roughly = case.options.get("balance", "exact") not in ("exact", "linear")
    if is_of_a_distance or is_solved_roughly or re.search("band_|threshold|slope|plots", where):
        return AMPLIFIED
    return PLAIN


def assert_matches(seen, stored, case, where=""):
    """Every stored value is still there. New columns and members may stand beside them."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_matches(seen[key], value, case, f"{where}/{key}")
    elif isinstance(stored, list):
        assert len(seen) == len(stored), where
        for one, other in zip(seen, stored, strict=True):
            assert_matches(one, other, case, where)
    elif isinstance(stored, float):
        allowed = tolerance(case, where)
        assert seen == pytest.approx(stored, rel=allowed, abs=allowed, nan_ok=True), where
    elif isinstance(stored, str) and tolerance(case, where) == SEARCHED:
        # A printed digit may differ. The tables hold the numbers.
        assert NUMBER.sub("#", seen).split() == NUMBER.sub("#", stored).split(), where
    else:
        assert seen == stored, where


def comparable(case, record, stored):
    """Less what follows another library's version: its trees, and how it lays out a plot."""
    differs = {
        name for name, version in libraries().items() if record["environment"][name] != version
    }
    if "matplotlib" in differs and "plots" in stored:
        plots = {kind: {"lines": plot["lines"]} for kind, plot in stored["plots"].items()}
        stored = stored | {"plots": plots}
    if "scikit-learn" in differs and case.uses_scikit_learn and "plots" not in stored:
        return {"rows": stored["rows"]}
    return stored


@pytest.mark.parametrize("version", VERSIONS)
def test_released_names_arguments_and_flags_remain(version):
    released, now = json.loads((RELEASES / version / "interface.json").read_text()), interface()
    assert set(released["flags"]) <= set(now["flags"])
    for method, options in released["options"].items():
        assert set(options) <= set(now["options"][method]), method
        assert now["methods"][method] == released["methods"][method]
    for name, parameters in released["names"].items():
        if re.search(r"Regressor is a (_|ReprHTML)", name):
            continue  # scikit-learn's own internal base classes differ between its versions
        kept = [each for each in now["names"][name] if each in parameters]
        assert kept == parameters, name
        positional = [each for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now["names"][name][: len(positional)] == positional, name
        added = [each for each in now["names"][name] if each not in parameters]
        assert not any("_empty" in default and "VAR" not in kind for _, kind, default in added)


@each_of(numbers)
def test_released_numbers_and_summaries_are_reproduced(version, name):
    case, record = BY_NAME[name], numbers(version)
    stored = {
        member: value for member, value in record["results"][name].items() if member != "plots"
    }
    stored = still_held(version, case, comparable(case, record, stored))
    seen = observe(case.fit(**as_released(case)) if version == "0.1.0" else case.fit(), stored)
    if version == "0.1.0":
        seen, stored = with_more_shown(seen, stored)
    assert_matches(seen, stored, case)


@each_of(pickles)
def test_a_released_pickle_opens_prints_plots_and_predicts(version, name):
    case, record = BY_NAME[name], pickles(version)
    content, stored = record["results"][name]
    result, stored = pickle.loads(content), comparable(case, record, stored)
    if LONE_ROWS.applies(case):
        stored = without(stored, f"(?!tidy|confint|test_flat)({LONE_ROWS.moved})")
    seen = observe(result, stored)
    if version == "0.1.0" and ADJUSTED_SITES.applies(case):
        # This plot is worked out anew, and so shows the corrected noise floor.
        stored["plots"]["bandwidth"].pop("limits", None)
        seen["plots"]["bandwidth"]["lines"][1] = stored["plots"]["bandwidth"]["lines"][1]
    if version == "0.1.0":
        seen, stored = with_more_shown(seen, stored)
    assert_matches(seen, stored, case)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@each_of(monitors)
def test_a_released_monitor_opens_and_goes_on_as_it_would_have(version, name, tmp_path):
    content, stored = monitors(version)["results"][name]
    (tmp_path / "monitor.zip").write_bytes(bytes.fromhex(content))
    monitor = Monitor.load(tmp_path / "monitor.zip")
    monitor.update(BY_NAME[name].last_periods())
    assert_matches(observe(monitor.result(), stored), stored, BY_NAME[name])


@pytest.mark.parametrize(
    ("name", "column", "change"),
    [
        ("dr_mean(y ~ a | x + z; )", "conf_high", 1e-8),
        ("dr_l1(y ~ a | x + z; )", "estimate", 1e-8),
        ("dr_l1(y ~ a | x + z; )", "conf_high", 1e-4),
        ("dr_dose(y ~ dose | x + z; )", "band_high", 1e-4),
        ("dr_mean(y ~ a | x + z; outcome_model='kernel')", "estimate", 0.01),
    ],
)
def test_a_change_far_below_a_standard_error_is_caught(name, column, change):
    stored = {"tidy": numbers("0.2.0")["results"][name]["tidy"]}
    moved = {"tidy": stored["tidy"] | {column: [each + change for each in stored["tidy"][column]]}}
    assert_matches(stored, stored, BY_NAME[name])
    with pytest.raises(AssertionError, match=column):
        assert_matches(moved, stored, BY_NAME[name])


def test_the_cases_cover_every_method():
    assert {case.method for case in CASES if case.pickled} == set(METHODS)
    assert len(BY_NAME) == len(CASES)
