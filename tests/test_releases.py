"""What a release promised still holds: its names, its numbers and the results that it pickled."""

import json
import lzma
import pickle
import re
from functools import cache

import pytest

from tests.corrections import ADJUSTED_SITES, still_held, with_more_shown
from tests.support import METHODS, TABLE
from tools.release import RELEASES
from tools.release.cases import CASES
from tools.release.observe import environment, interface, observe
from tools.release.record import PICKLES

VERSIONS = sorted(folder.name for folder in RELEASES.iterdir() if folder.is_dir())
BY_NAME = {case.name: case for case in CASES}
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")


@cache
def numbers(version):
    return json.loads(lzma.decompress((RELEASES / version / "numbers.json.xz").read_bytes()))


@cache
def pickles(version):
    return pickle.loads(lzma.decompress((RELEASES / version / PICKLES).read_bytes()))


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


def assert_matches(seen, stored, exact, where=""):
    """Every stored value is still there. New columns and members may stand beside them.

    With other libraries or another processor, searches and draws differ in their last digits, so
    numbers are held to 1e-3 and texts to their words.
    """
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_matches(seen[key], value, exact, f"{where}/{key}")
    elif isinstance(stored, list):
        assert len(seen) == len(stored), where
        for one, other in zip(seen, stored, strict=True):
            assert_matches(one, other, exact, where)
    elif isinstance(stored, float):
        tolerance = 1e-3
        if exact:
            # Draws come from the root of a singular matrix, whose rounding follows the threads.
            tolerance = 1e-6 if re.search("_low|_high|noise_floor", where) else 1e-9
        assert seen == pytest.approx(stored, rel=tolerance, abs=tolerance, nan_ok=True), where
    elif isinstance(stored, str) and not exact:
        assert NUMBER.sub("#", seen).split() == NUMBER.sub("#", stored).split(), where
    else:
        assert seen == stored, where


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
    stored, recorded_with = record["results"][name], record["environment"]
    seen = observe(case.fit(**as_released(case)), plots=False)
    if case.uses_scikit_learn and recorded_with["scikit-learn"] != environment()["scikit-learn"]:
        stored = {"rows": stored["rows"]}
    if version == "0.1.0":
        stored = still_held(case, stored)
    stored = {member: value for member, value in stored.items() if member != "plots"}
    if version == "0.1.0":
        seen, stored = with_more_shown(seen, stored)
    assert_matches(seen, stored, exact=recorded_with == environment())


@each_of(pickles)
def test_a_released_pickle_opens_prints_plots_and_predicts(version, name):
    record = pickles(version)
    content, stored = record["results"][name]
    exact, result = record["environment"] == environment(), pickle.loads(content)
    seen = observe(result, plots=True)
    if version == "0.1.0" and ADJUSTED_SITES.applies(BY_NAME[name]):
        # This plot is worked out anew, and so shows the corrected noise floor.
        seen["plots"]["bandwidth"]["limits"] = stored["plots"]["bandwidth"]["limits"]
        seen["plots"]["bandwidth"]["lines"][1] = stored["plots"]["bandwidth"]["lines"][1]
    if version == "0.1.0":
        seen, stored = with_more_shown(seen, stored)
    assert_matches(seen, stored, exact)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_the_cases_cover_every_method():
    assert {case.method for case in CASES if case.pickled} == set(METHODS)
    assert len(BY_NAME) == len(CASES)
