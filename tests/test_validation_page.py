"""The validation page keeps its own rule. The rule is worked out here apart from the code's."""

import math
import re
from typing import NamedTuple

import pytest

from tests.support import METHODS
from tools.tables import MANUAL
from validation import rates
from validation.__main__ import SECTIONS

PAGE = (MANUAL / "validation.md").read_text(encoding="utf-8")
TABLES = dict(re.findall(r"<!-- (\w+) -->\n\n(.*?)\n\n<!-- end \1 -->", PAGE, flags=re.DOTALL))
KINDS = ("coverage", "size", "run length", "rejects", "power", "share")
RATE = re.compile(r"(\*\*)?(?P<value>\d\.\d+) ± (?P<error>\d\.\d+)(?(1) \(miss\)\*\*)")


class Rate(NamedTuple):
    kind: str
    value: float
    error: str
    count: int
    is_marked: bool


def rows_of(table):
    header, _, *lines = (
        [cell.strip() for cell in line[1:-1].split("|")] for line in table.splitlines()
    )
    return [dict(zip(header, line, strict=True)) for line in lines]


def kind_of(column, cell):
    if "†" in cell:
        return "size"
    return next((kind for kind in KINDS if kind in column), None)


def rates_of(table):
    """A rate's replicates are in the nearest such column to its left, less any refused fits."""
    for row in rows_of(table):
        count = None
        for column, cell in row.items():
            if column.startswith("replicates"):
                count = int(cell)
            elif cell and (kind := kind_of(column, cell)):
                found = RATE.match(cell)
                assert found, f"{column}: {cell} has no Monte Carlo error"
                assert count, f"{column}: {cell} has no replicates"
                refused = sum(map(int, re.findall(r"\((\d+) refused\)", cell)))
                yield Rate(
                    kind=kind,
                    value=float(found["value"]),
                    error=found["error"],
                    count=count - refused,
                    is_marked="(miss)" in cell,
                )


def errors_on_the_wrong_side(rate):
    at_nominal = math.sqrt(0.95 * 0.05 / rate.count)
    return {
        "coverage": (0.95 - rate.value) / at_nominal,
        "size": (rate.value - 0.05) / at_nominal,
        "run length": (1 - rate.value) * math.sqrt(rate.count),
    }.get(rate.kind, 0)


def monte_carlo_error(rate):
    if rate.kind == "run length":
        return rate.value / math.sqrt(rate.count)
    return math.sqrt(rate.value * (1 - rate.value) / rate.count)


def check(table):
    found = list(rates_of(table))
    for rate in found:
        half_a_digit = 0.5001 * 10 ** (2 - len(rate.error))
        assert abs(float(rate.error) - monte_carlo_error(rate)) <= half_a_digit, rate
        assert rate.is_marked == (round(errors_on_the_wrong_side(rate), 6) > 2), rate
    assert table.count("(miss)") == sum(rate.is_marked for rate in found), "a mark on no rate"


@pytest.mark.parametrize("name", TABLES)
def test_every_rate_has_its_error_and_is_marked_by_the_rule(name):
    check(TABLES[name])


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("coverage", "0.930 ± 0.011"),
        ("coverage", "**0.932 ± 0.011 (miss)**"),
        ("coverage", "0.950"),
        ("coverage", "0.950 ± 0.007"),
        ("coverage / width", "0.950 ± 0.010 / 1.00 (250 refused)"),
        ("rejects", "0.070 ± 0.011 †"),
        ("run length", "0.90 ± 0.04"),
        ("width", "**1.30 (miss)**"),
    ],
)
def test_a_cell_that_breaks_the_rule_is_caught(column, cell):
    with pytest.raises(AssertionError):
        check(f"| replicates | {column} |\n| --- | --- |\n| 500 | {cell} |")


def test_the_code_marks_from_the_first_figure_past_two_errors():
    assert rates.coverage(0.931, 500) == "0.931 ± 0.011"
    assert rates.coverage(0.930, 500) == "**0.930 ± 0.011 (miss)**"
    assert rates.rejections(0.069, 500, null_is_true=True) == "0.069 ± 0.011 †"
    assert rates.rejections(0.070, 500, null_is_true=True) == "**0.070 ± 0.011 (miss)** †"
    assert rates.rejections(0.070, 500, null_is_true=False) == "0.070 ± 0.011"
    assert rates.run_length_ratio(0.80, 100) == "0.80 ± 0.08"
    assert rates.run_length_ratio(0.79, 100) == "**0.79 ± 0.08 (miss)**"


def test_the_tables_are_those_of_the_studies():
    assert set(TABLES) == {*SECTIONS, "peer_coverage"}


def test_the_first_table_has_every_method():
    first = re.search(r"(^\|.*\n)+", PAGE, flags=re.MULTILINE)[0]
    named = " ".join(row["Method"] for row in rows_of(first))
    assert [method for method in METHODS if f"`{method}`" not in named] == []
