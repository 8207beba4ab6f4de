"""The manual lists what the code has. `make vignettes ARGS=--check` runs its examples."""

import re
from pathlib import Path

import pycausal
from pycausal import _limits, datasets
from tests.support import METHODS, TABLE
from tools import api, options

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_reference_lists_exactly_what_is_public():
    public = set(pycausal.__all__) - {"datasets", "models", "__version__"}
    public |= {
        f"{m}.{name}" for m in ("datasets", "models") for name in getattr(pycausal, m).__all__
    }
    assert set(re.findall(r"\n### `pycausal\.(\S+)`", page("docs/api.md"))) == public


def test_the_reference_is_the_docstrings():
    assert api.reference() == page("docs/api.md"), "run: python -m tools.api"


def test_every_method_option_and_design_is_documented():
    for name, words in (
        ("README.md", METHODS),
        ("docs/options.md", set().union(*TABLE.options)),
        ("docs/datasets.md", datasets._DESIGNS),
    ):
        assert [word for word in words if f"`{word}`" not in page(name)] == []


def test_the_tables_of_options_are_the_declarations():
    assert options.tables() in page("docs/options.md"), "run: python -m tools.options"


def test_the_stated_limits_are_the_real_ones():
    text = page("docs/data.md").replace(" million", ",000,000").replace(" billion", ",000" * 3)
    for name, limit in vars(_limits).items():
        assert not name.isupper() or name[0] == "_" or re.search(rf"\| {limit:,}[ ;]", text), name


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", page("README.md"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []


def test_the_changelog_and_the_citation_have_this_version():
    assert re.findall(r"\n## (.*)", page("CHANGELOG.md"))[0] == pycausal.__version__
    assert f"\nversion: {pycausal.__version__}\n" in page("CITATION.cff")
