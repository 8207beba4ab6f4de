"""The remedies for a file that may have been misread."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pytest

from pycausal import PycausalWarning, fit, read

FIXTURES = Path(__file__).parent / "fixtures"


@dataclass(frozen=True)
class FileCase:
    """Reading `text` says `says` and offers `remedy`, which is a `mended` text or some `options`.

    After it there is no warning, and the table `is_right`. Some warnings only say what was done.
    """

    says: str
    text: str | bytes | Path
    remedy: str = ""
    mended: str | None = None
    options: dict = field(default_factory=dict)
    is_right: Callable[[pd.DataFrame], bool] = lambda table: True


def lines(header, cells):
    return header + "\n" + "".join(f"{row},{cell}\n" for row, cell in enumerate(cells))


TWENTY = lines("y,x", range(20))
R_ODDITIES = FIXTURES / "oddities.rds"
CASES = [
    FileCase(
        "may have the day or the month first",
        lines("y,day", ["01/02/2026", "03/02/2026"]),
        "dayfirst=True",
        options={"dayfirst": True},
        is_right=lambda table: table.day.dt.month.tolist() == [2, 2],
    ),
    FileCase(
        "may have the day or the month first",
        lines("y,day", ["01/02/2026", "03/02/2026"]),
        "dayfirst=False",
        options={"dayfirst": False},
        is_right=lambda table: table.day.dt.month.tolist() == [1, 3],
    ),
    FileCase(
        "years have two digits",
        lines("y,day", ["13/02/65", "14/02/20"]),
        "write full years",
        mended=lines("y,day", ["13/02/2065", "14/02/2020"]),
        is_right=lambda table: table.day[0].year == 2065,
    ),
    FileCase(
        "sets off thousands",
        lines("y,pay", ["1.200", "950", "12.500"]),
        "take it out of the file",
        mended=lines("y,pay", ["1200", "950", "12500"]),
        is_right=lambda table: table.pay[0] == 1200,
    ),
    FileCase(
        "If it is a list of answers",
        lines("y,ticked", ['"1,2"', "3", '"2,4"']),
        'decimal="."',
        options={"decimal": "."},
        is_right=lambda table: table.ticked[0] == "1,2",
    ),
    FileCase(
        "is not UTF-8",
        lines("y,city", ["Łódź"]).encode("cp1250"),
        '"cp1250"',
        options={"encoding": "cp1250"},
        is_right=lambda table: table.city[0] == "Łódź",
    ),
    FileCase(
        "is not UTF-8",
        lines("y,city", ["Омск"]).encode("cp1251"),
        '"cp1251"',
        options={"encoding": "cp1251"},
        is_right=lambda table: table.city[0] == "Омск",
    ),
    FileCase(
        "is not closed there",
        lines("y,word", ['"tall', "short", "wide"]),
        "correct the file",
        mended=lines("y,word", ['"tall"', "short", "wide"]),
        is_right=lambda table: table.word[0] == "tall",
    ),
    FileCase(
        "If it means 0, recode it",
        lines("y,dose", ["none", *range(1, 20)]),
        "na_values=[]",
        options={"na_values": []},
        is_right=lambda table: table.dose.replace("none", "0").astype(float)[0] == 0,
    ),
    FileCase(
        "If it is a code too",
        lines("y,region", ["EU", "NA", "APAC"]),
        "na_values=[]",
        options={"na_values": []},
        is_right=lambda table: table.region[1] == "NA",
    ),
    FileCase("Left out notes beside", TWENTY.replace("\n", ",\n").replace("3,3,", "3,3,see")),
    FileCase("as a footer", TWENTY + "Total,190\n"),
    FileCase("as totals of other rows", TWENTY.replace("10,10", "Total,45\n10,10")),
    FileCase("would not all differ as numbers", lines("y,item", ["1.1", "1.9", "1.10"])),
    FileCase("only in spaces or coding", lines("y,town", ["São Paulo", "Sa\u0303o Paulo"])),
    FileCase("which has no one value a row", FIXTURES / "classes.rds"),
    FileCase("If they need decoding", FIXTURES / "classes.rds"),
    FileCase("More than one column is named", R_ODDITIES),
    FileCase("has the time zone", R_ODDITIES),
    FileCase("keeps its codes", R_ODDITIES),
]


def heard(source, folder, **options):
    if not isinstance(source, Path):
        content = source if isinstance(source, bytes) else source.encode()
        (source := folder / "table.csv").write_bytes(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PycausalWarning)
        table = read(source, **options)
    return table, [str(each.message) for each in caught]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.says)
def test_each_remedy_works(case, tmp_path):
    _, messages = heard(case.text, tmp_path)
    assert any(case.says in message and case.remedy in message for message in messages), messages
    if case.remedy:
        table, messages = heard(case.mended or case.text, tmp_path, **case.options)
        assert not messages and case.is_right(table)


def test_codes_that_are_kept_can_be_recoded():
    assert read(R_ODDITIES).age.replace(99, None).dropna().tolist() == [30, 40]


def test_a_treatment_named_like_a_gap_can_be_kept_and_renamed(tmp_path):
    text = lines("y,a", ["n/a", "low", "high"] * 12)
    table, _ = heard(text, tmp_path, na_values=[])
    result = fit("y ~ a", table.replace("n/a", "nothing"), method="rct_mean")
    assert len(result.means()) == 3 and not result.notes
