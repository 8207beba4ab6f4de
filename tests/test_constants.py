"""The values on the pages of constants and of size thresholds are those of the source."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

import pycausal
from validation.thresholds import CROSSINGS

DOCS = Path(__file__).parents[1] / "docs"
NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?(?:e-?\d+)?"


def rows(page):
    """Each row's values, reason and sources. A bare name is in the module of the one before it."""
    for line in (DOCS / page).read_text(encoding="utf-8").splitlines():
        if re.match(r"\| \d", line):
            values, _, reason, sources = line.strip("| ").split(" | ")
            numbers = [float(each.replace(",", "")) for each in re.findall(NUMBER, values)]
            first, *others = re.findall(r"`(.+?)`", sources)
            module, _, name = first.rpartition(".")
            yield pytest.param(numbers, reason, module, [name, *others], id=first)


@cache
def definitions(module):
    """The code that gives each name its value: a function, or the right side of an assignment."""
    path = Path(pycausal.__file__).parent.joinpath(*module.split(".")).with_suffix(".py")
    found = {}
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.FunctionDef):
            found.setdefault(node.name, node)
        elif isinstance(node, ast.AnnAssign):
            found.setdefault(ast.unparse(node.target), node.value)
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple):
            if isinstance(node.value, ast.Tuple):
                found |= zip(map(ast.unparse, node.targets[0].elts), node.value.elts, strict=False)
        elif isinstance(node, ast.Assign):
            found.setdefault(ast.unparse(node.targets[0]), node.value)
    return found


def literals(node):
    constants = [each for each in ast.walk(node) if isinstance(each, ast.Constant)]
    constants.sort(key=lambda each: (each.lineno, each.col_offset))
    return [each.value for each in constants if type(each.value) in (int, float)]


def is_within(some, others):
    """In the same order, though perhaps with others between."""
    remaining = iter(others)
    return all(each in remaining for each in some)


def each_row(page):
    return pytest.mark.parametrize(("numbers", "reason", "module", "names"), list(rows(page)))


def assert_in_source(numbers, module, names):
    nodes = [definitions(module)[name] for name in names]
    assert is_within(numbers, [value for node in nodes for value in literals(node)])
    plain = [node for node in nodes if isinstance(node, ast.Constant | ast.Tuple)]
    assert is_within([value for node in plain for value in literals(node)], numbers)


@each_row("constants.md")
def test_a_row_has_the_values_of_the_source_and_a_kind_of_reason(numbers, reason, module, names):
    assert_in_source(numbers, module, names)
    assert re.match(r"Derived|Paper|Convention|Judgement: \w", reason)


@each_row("thresholds.md")
def test_a_threshold_is_the_sources_and_a_shortcut_is_measured(numbers, reason, module, names):
    assert_in_source(numbers, module, names)
    measured = {name for crossing in CROSSINGS for name in crossing.constants.split()}
    is_measured = any(f"{module}.{name}" in measured for name in names)
    assert reason in (["Shortcut"] if is_measured else ["Rounding", "Rule"])


def test_every_constant_that_a_count_of_rows_is_compared_with_is_listed():
    listed = {name for row in rows("thresholds.md") for name in row.values[3]}
    root, compared = Path(pycausal.__file__).parent, set()
    for path in root.glob("*/**/*.py"):
        if path.relative_to(root).parts[0] in ("reading", "report"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare):
                compared |= set(re.findall(r"\b[A-Z_]*(?:ROWS|UNITS)[A-Z_]*", ast.unparse(node)))
    assert len(compared) > 20
    assert compared - listed == {"_MOST_UNLIKELY_ROWS"}  # which is a share
