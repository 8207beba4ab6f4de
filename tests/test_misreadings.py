"""Files in which a guess from a few cells would go wrong, each with its right reading."""

import gzip
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pycausal import DataError, PycausalWarning, fit, read
from pycausal._cli import main
from tests.support import frame, noted, run

FIXTURES = Path(__file__).parent / "fixtures"
CLEAN = frame(40)[["y", "a", "x"]].round(2)


@pytest.fixture
def opened(tmp_path):
    """Write a text file, and return what is read from it with the warnings."""

    def write_and_read(text, name="data.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return heard(tmp_path / name, **options)

    return write_and_read


def heard(file, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read(file, **options)
    assert all(each.category is PycausalWarning for each in caught)
    return table, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("sep", ["\t", ",", ";"])
@pytest.mark.parametrize(
    "notes", [{5: '"felt sick', 30: '"better'}, {5: '"felt', 6: 'sick"'}, {39: '"last'}]
)
def test_lone_quotation_marks_swallow_no_rows(opened, sep, notes):
    rows = [f"{y}{sep}{a}{sep}{notes.get(k, 'ok')}\n" for k, y, a, _ in CLEAN.itertuples()]
    table, said = opened(f"y{sep}a{sep}note\n" + "".join(rows))
    assert table.y.tolist() == CLEAN.y.tolist() and "quotation mark" in said
    assert table.note[list(notes)].tolist() == list(notes.values())


def test_a_cell_of_several_lines_stays_one(opened):
    table, said = opened('y,a,note\n1,0,"first\nsecond, and ""third"""\n2,1,5" disc\n')
    assert table.note.tolist() == ['first\nsecond, and "third"', '5" disc'] and not said


@pytest.mark.parametrize(
    "text",
    [
        'income,picks\n"1,250","1,2"\n980,3\n',
        'income,picks\n"1,251","1,2"\n"2,304","2,3"\n',
        "income;picks\n1,250;1,2\n980;3\n",
        "a\tincome\n0\t1.250\n1\t980\n",
        "a|income\n0|1.251\n1|980\n",
    ],
)
def test_thousands_are_never_read_as_decimals(opened, text):
    with pytest.raises(DataError, match="two readings"):
        opened(text)
    mark = "," if "1.25" in text else "."
    assert opened(text, decimal=mark)[0].income[0] in (1250, 1251)


def test_a_decimal_mark_needs_evidence_from_anywhere_in_the_file(opened):
    assert opened("a,x\n0,1.125\n1,2\n")[0].x.tolist() == [1.125, 2]
    late = "a;x\n" + "1;1,125\n" * 3000 + "0,5;2,375\n"
    assert opened(late)[0].x[0] == 1.125
    assert "list of answers" in opened('y,picks\n3,"1,2"\n4,3\n')[1]


@pytest.mark.parametrize("labels", [["Mean", "SD"], ["N", "Min", "Max"], ["Total"], ["std. dev."]])
def test_closing_statistics_are_not_rows(opened, labels):
    table, said = opened(
        CLEAN.to_csv(index_label="id") + "".join(f"{k},6,0.5,49\n" for k in labels)
    )
    assert len(table) == 40 and table.id.dtype == np.int64 and labels[0] in said


def test_subtotals_go_and_names_that_look_like_statistics_stay(opened):
    table, said = opened("id,y,a\n1,2,0\n2,3,1\nSubtotal,5,1\n3,4,0\n")
    assert table.id.tolist() == [1, 2, 3] and "totals" in said
    table, said = opened("state,y,a\nND,2,0\nNE,3,1\nSD,4,0\n")
    assert len(table) == 3 and not said


@pytest.mark.parametrize("columns", [["y", "a"], ["y"], ["arm", "sex"], ["arm", "sex", "y"]])
@pytest.mark.parametrize("index", [np.arange(40), [f"p{k}" for k in range(40)]])
def test_an_unnamed_index_does_not_hide_the_header(opened, columns, index):
    data = CLEAN.assign(arm=["t", "c"] * 20, sex=["F", "F", "M", "M"] * 10).set_axis(index)
    table, _ = opened(data[columns].to_csv())
    assert table[columns].to_numpy().tolist() == data[columns].to_numpy().tolist()


@pytest.mark.parametrize(
    ("text", "first", "rows"),
    [
        ("arm,y,x\nnone,1,5\nnone,2,6\ntotal,5,9\ntotal,6,1\n", "arm", 4),
        ("dose,y,x\n25,1,5\ntotal,2,6\n25,5,9\n50,6,1\n", "dose", 4),
        ("state,y,a\nAL,1,0\nOH,2,1\nSD,-,1\n", "state", 3),
        ("Source,A bank,,,\nland,code,zone,2019,2020\nA,a,x,1,2\nB,b,y,3,4\n", "land", 2),
        ("Study,ABC,,\ny,drug,x,z\n1,drug,2,3\n4,placebo,5,6\n", "y", 2),
        ("# made by x, y, z\nid,wt,ht\n1,2,3\n4,5,6\n", "id", 2),
        ("treated,smoker,y\ntreated,smoker,1\ncontrol,non,2\n", "treated", 2),
        ('id,note\n1,ok\n2,"Seen today.\nTired, dizzy"\n3,ok\n', "id", 3),
        ('id,note\n1,"a\nb; c\nd; e"\n2,"a\nb; c\nd; e"\n', "id", 2),
        ("y,a\n1.250,1\n2.375,0\n2,1\n", "y", 3),
        ("y,a\n12.125,1\n100,0\n3.125,1\n", "y", 3),
        ("y,a\n1.5,1\n2.25,0\n1.50,1\n", "y", 3),
        ('y,x\n"1,5","1,250"\n"2,25","2,375"\n', "y", 2),
    ],
)
def test_sound_files_that_look_suspicious_are_read_in_silence(opened, text, first, rows):
    table, said = opened(text)
    assert (table.columns[0], len(table), said) == (first, rows, "")


def test_a_file_with_no_header_is_refused(opened):
    with pytest.raises(DataError, match="not column names"):
        opened("t,F,north\nc,M,south\nt,F,south\nc,M,north\n")


def test_ids_stay_apart_and_short_years_lie_in_the_past(opened):
    table, said = opened("id,code,born\n1.1,7,25/03/55\n1.10,007,13/04/85\n1.2,8,01/05/02\n")
    assert table.id.nunique() == table.code.nunique() == 3 and "1955" in said
    assert table.born.dt.year.tolist() == [1955, 1985, 2002]
    assert opened("x,y\n1.5,1\n1.50,2\n1.05,3\n")[0].x.tolist() == [1.5, 1.5, 1.05]


@pytest.mark.parametrize(
    ("labels", "arms", "said"),
    [
        (["none", "10", "20"], 3, None),
        (["New York", "New\u00a0 York", "Zo\u00e9", "Zoe\u0301"], 2, "merged"),
        (["NA", "drug", "placebo"], 2, "'NA' was read as missing"),
        (["null", "low", "high"], 2, "'null' was read as missing"),
        (["-", "10", "20"], 2, "'-' was read as missing"),
        (["1.1", "1.10", "1.2"], 2, "equal ones merged"),
        (["NA", "0", "1"], 2, None),
    ],
)
def test_no_arm_is_lost_or_merged_in_silence(tmp_path, capsys, labels, arms, said):
    file = tmp_path / "trial.csv"
    frame(240).assign(a=np.resize(labels, 240)).to_csv(file, index=False)
    assert main(["fit", "y ~ a", str(file), "--method", "rct_mean", "--format", "csv"]) == 0
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) == arms
    assert said in printed.err if said else "treatment" not in printed.err


def test_none_among_many_doses_is_said_aloud_and_can_be_kept(opened):
    text = "y,dose\n" + "".join(f"{k},{k or 'none'}\n" for k in range(20))
    assert "'none' was read as missing" in opened(text)[1]
    assert opened(text, na_values=[])[0].dose[0] == "none"
    assert noted(run("rct_mean", frame().assign(a=["n/a", "b", "c"] * 80)), "'n/a'", "treatment")


def workbook(file, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(file)
    return heard(file)


def test_notes_around_a_sheets_table_are_left_out(tmp_path):
    body = [[y, "tc"[a], "FM"[k % 2], "A"] for k, y, a, _ in CLEAN.itertuples()]
    body[20] += ["check", "called twice"]
    above = [["A survey"], ["made", "by", None, "students"], ["see", None, None, "below"]]
    below = [["Some"], [None, "more words"], [None, None, "at the"]]
    header = ["y", "arm", "sex", "site"]
    table, said = workbook(tmp_path / "notes.xlsx", [*above, header, *body, *below])
    assert list(table) == header and table.y.tolist() == CLEAN.y.tolist()
    assert "called twice" in said and "more words" in said


def test_merged_cells_give_each_row_their_value(tmp_path):
    body = [[k, k % 2, "AB"[k // 3]] for k in range(6)]
    rows = [["A title"], ["y", "a", "site"], *body]
    table, _ = workbook(tmp_path / "merged.xlsx", rows, ["A1:C1", "C3:C5", "C6:C8"])
    assert table.site.tolist() == list("AAABBB")
    tall = [["y", "a"], [1, 0], [], [2, 1], [], [3, 1]]
    assert len(workbook(tmp_path / "tall.xlsx", tall, ["A2:A3", "B2:B3", "A4:A5", "B4:B5"])[0]) == 3


@pytest.mark.parametrize(
    "term", ["I(old == 1)", "I(0 != old)", 'I(old == "Yes")', "I(old.isin([1, 2])):x", "I(old > 0)"]
)
def test_labels_are_never_just_unequal_to_a_code(tmp_path, term):
    data = frame().assign(old=lambda rows: (rows.z > 0).astype("int8"))
    labels = {"old": {0: "no", 1: "yes"}}
    data.to_stata(tmp_path / "codes.dta", write_index=False, value_labels=labels)
    with pytest.raises(ValueError, match=r"labels=False|Did you mean 'yes'"):
        fit(f"y ~ a | x + {term}", tmp_path / "codes.dta", method="dr_mean")
    assert not fit('y ~ a | I(old == "yes")', tmp_path / "codes.dta", method="dr_mean").notes


def test_each_of_rs_classes_is_read_or_named():
    """fixtures/classes.R made these files."""
    table, said = heard(FIXTURES / "classes.rds")
    assert table.isna().sum()[lambda gaps: gaps > 0].to_dict() == dict.fromkeys(
        ["y", "a", "word", "gap", "day", "moment", "big"], 1
    ) | {"coded": 2}
    first = table.iloc[0]
    assert (first.word, first.big, first.coded, first["pair.high"]) == ("é", 2**53 + 1, "no", 5)
    assert (str(first.day), str(first.moment)) == (
        "1955-03-25 00:00:00",
        "2026-07-01 23:30:00-04:00",
    )
    assert table.kept_gap.tolist() == ["u", "NA", "v", "u"] and table.scaled.std() == pytest.approx(
        1
    )
    assert all(word in said for word in ("'odd'", "weeks", "'many'"))
    assert heard(FIXTURES / "classes.rds", labels=False)[0].coded[1] == 1
    assert read(FIXTURES / "workspace.RData").equals(table[["y", "a"]])


def test_archives_and_json_lines(tmp_path):
    with zipfile.ZipFile(tmp_path / "one.csv.zip", "w") as archive:
        archive.writestr("folder/one.csv", CLEAN.to_csv(index=False))
        archive.writestr("__MACOSX/._one.csv", "")
    (tmp_path / "ONE.CSV.GZ").write_bytes(gzip.compress(CLEAN.to_csv(index=False).encode()))
    CLEAN.to_json(tmp_path / "one.jsonl", orient="records", lines=True)
    for name in ("one.csv.zip", "ONE.CSV.GZ", "one.jsonl"):
        pd.testing.assert_frame_equal(read(tmp_path / name), CLEAN)
    with zipfile.ZipFile(tmp_path / "one.csv.zip", "a") as archive:
        archive.writestr("two.csv", "")
    CLEAN.to_json(tmp_path / "one.json", orient="records")
    for name, words in {"one.csv.zip": "'two.csv'", "one.json": "holds JSON"}.items():
        with pytest.raises(DataError, match=words):
            read(tmp_path / name)


WORDS = ["drug", "usual care", "Zoé", "a,b", "a;b", 'say "no"', "two\nlines", "x|y", "Mean", "1,2"]
KINDS = {
    "whole": lambda rng, n: rng.integers(-5, 10 ** rng.integers(1, 7), n),
    "decimals": lambda rng, n: rng.normal(0, 10 ** rng.integers(4), n).round(rng.integers(1, 5)),
    "gaps": lambda rng, n: np.where(np.arange(n) % 3 == 1, np.nan, rng.normal(size=n).round(2)),
    "labels": lambda rng, n: np.r_[["first"], rng.choice(WORDS, n - 1)].astype(object),
    "truths": lambda rng, n: rng.random(n) < 0.5,
    "dates": lambda rng, n: pd.Timestamp("1990") + pd.to_timedelta(rng.integers(9999, size=n), "D"),
}


def as_text(sep=",", decimal=".", **options):
    return ".csv", lambda data, file: data.to_csv(file, sep=sep, decimal=decimal, **options)


DIALECTS = {
    "commas": as_text(index=False),
    "with an index": as_text(),
    "continental": as_text(";", ",", index=False, encoding="cp1252", date_format="%d.%m.%Y"),
    "tabs": as_text("\t", index=False, encoding="utf-16", lineterminator="\r\n"),
    "all quoted": as_text(",", ",", index=False, quoting=1, na_rep="NA"),
    "bars": as_text("|", index=False, date_format="%m/%d/%Y"),
    "Excel": (".xlsx", lambda data, file: data.to_excel(file, index=False, startrow=2)),
    "Parquet": (".parquet", lambda data, file: data.to_parquet(file)),
    "Stata": (".dta", lambda data, file: data.to_stata(file, write_index=False, version=118)),
}


def are_equal(found, written):
    if written.dtype.kind == "M":
        return found.dtype.kind == "M" and (found == written).all()
    if written.dtype.kind in "biuf":
        return found.dtype.kind in "biuf" and np.allclose(found, written, 1e-12, 0, equal_nan=True)
    return found.tolist() == written.tolist()


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_frame_comes_back_as_it_was_or_with_a_message(dialect, tmp_path):
    suffix, write = DIALECTS[dialect]
    file, came_back = tmp_path / f"data{suffix}", []

    @settings(max_examples=60)
    @given(
        st.integers(0, 10**6),
        st.integers(2, 30),
        st.lists(st.sampled_from(list(KINDS)), max_size=4),
    )
    def check(seed, n, kinds):
        rng = np.random.default_rng(seed)
        columns = {f"{kind}_{k}": KINDS[kind](rng, n) for k, kind in enumerate(kinds)}
        data = pd.DataFrame({"y": KINDS["decimals"](rng, n), **columns})
        write(data, file)
        try:
            table, said = heard(file)
        except DataError as error:
            table, said = pd.DataFrame(), str(error)
        is_same = len(table) == n and all(k in table and are_equal(table[k], data[k]) for k in data)
        came_back.append(is_same)
        assert is_same or re.sub(r"\S+ is not UTF-8.*?cp1251\"\.", "", said)

    check()
    assert np.mean(came_back) > 0.5  # a few rows often leave a date or a decimal mark open
