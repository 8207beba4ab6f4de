"""Files as people save them give the clean file's report, or a message that says why not."""

import gzip
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from pycausal import DataError, PycausalWarning, datasets, fit, read
from pycausal.reading import packages


def text(encoding="utf-8", before="", after="", edit=lambda line: line, **settings):
    def write(data, path):
        lines = data.to_csv(**{"index": False, **settings}).splitlines()
        path.write_bytes((before + "\r\n".join(map(edit, lines)) + after).encode(encoding))

    return write


def grouped(thousands, decimal, sep):
    marks = str.maketrans(",.", thousands + decimal)
    return text(sep=sep, float_format=lambda v: f"{v:,.2f}".translate(marks))


def workbook(data, path):
    with pd.ExcelWriter(path) as writer:
        data.to_excel(writer, index=False, startrow=2)
        writer.sheets["Sheet1"]["A1"] = "Results of the study"


def coded(data, path):
    labels = dict(enumerate(sorted(data.arm.dropna().unique()), start=1))
    codes = data.assign(arm=data.arm.map({label: code for code, label in labels.items()}))
    write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
    write(codes, path, variable_value_labels={"arm": labels})


def factors(data):
    return data.astype({"arm": "category"}).set_axis(data.columns.astype(object), axis=1)


FORMS = {
    "bom.csv": text("utf-8-sig"),
    "utf16.txt": text("utf-16", sep="\t"),
    "utf16-without-mark.csv": text("utf-16-le"),
    "windows.csv": text("cp1252"),
    "tabs.tsv": text(sep="\t"),
    "semicolons.csv": text(sep=";", decimal=","),
    "quoted-commas.csv": text(decimal=","),
    "thousands.csv": grouped(",", ".", ","),
    "thousands-german.csv": grouped(".", ",", ";"),
    "thousands-french.csv": grouped("\u202f", ",", ";"),
    "title.csv": text(before="Results, final\n\n"),
    "declared.csv": text(before="sep=;\n", sep=";"),
    "empty-rows.csv": text(edit=lambda line: line + "\n,,,\n"),
    "spaces.csv": text(edit=lambda line: f" {line.replace(',', ' , ')} "),
    "r.csv": text(na_rep="NA", index=True),
    "stata.csv": text(na_rep="."),
    "excel.csv": text(na_rep="#N/A"),
    "zipped.csv.gz": lambda d, p: p.write_bytes(gzip.compress(d.to_csv(index=False).encode())),
    "book.xlsx": workbook,
    "table.parquet": lambda d, p: d.to_parquet(p),
    "labelled.dta": coded,
    "labelled.sav": coded,
    "transport.xpt": lambda d, p: pyreadstat.write_xport(d, p),
    "frame.rds": lambda d, p: rdata.write_rds(p, factors(d)),
    "frames.RData": lambda d, p: rdata.write_rda(p, {"study": factors(d)}),
}


@pytest.fixture(scope="module", params=["nhefs", "star"])
def study(request):
    if request.param == "nhefs":
        d = datasets.load("nhefs")
        columns = [1000 * d.wt82_71, d.qsmk.map({0: "continué", 1: "quit"}), d.age, d.wt71]
    else:
        d = request.getfixturevalue("real")("star_k")
        columns = [d.scorek * 1.5, d.stark, d.experiencek, d.schoolidk]
    data = pd.DataFrame(dict(zip(["y", "arm", "x", "z"], columns, strict=True))).round(2)
    return data, report(data)


def report(data):
    return str(fit("y ~ arm | x + z", data, method="dr_mean"))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_report(form, study, tmp_path):
    data, clean = study
    FORMS[form](data, tmp_path / form)
    assert report(read(tmp_path / form)) == clean


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def test_numbers_with_two_readings_need_the_decimal_mark(saved):
    for content in ('n,k\n"1,234",1\n"2,500",2\n', "n;k\n1.234;1\n2.500;2\n"):
        with pytest.raises(DataError, match=r"'n' has two readings.*decimal="):
            read(saved(content))
    assert read(saved(content), decimal=",").n.tolist() == [1234, 2500]
    assert read(saved(content), decimal=".").n.tolist() == [1.234, 2.5]


def test_dates(saved):
    spellings = ["2026-02-13", "13/02/2026", "2/13/2026", "13.02.2026", "13-Feb-2026", "13feb2026"]
    table = read(saved(",".join("abcdef") + "\n" + ",".join(spellings)))
    assert (table.iloc[0] == pd.Timestamp("2026-02-13")).all()
    unclear = saved("day,y\n01/02/2026,1\n03/02/2026,2\n")
    with pytest.warns(PycausalWarning, match="dayfirst"):
        assert read(unclear).day[0] == "01/02/2026"
    assert read(unclear, dayfirst=True).day.dt.month.tolist() == [2, 2]
    assert read(unclear, dayfirst=False).day.dt.month.tolist() == [1, 3]


def test_a_guessed_code_page_is_announced(saved):
    path = saved("city,y\nŁódź,1\n".encode("cp1250"))
    with pytest.warns(PycausalWarning, match="encoding="):
        read(path)
    assert read(path, encoding="cp1250").city[0] == "Łódź"


def test_a_row_of_totals_is_left_out_with_a_warning(saved):
    with pytest.warns(PycausalWarning, match="line 4"):
        assert read(saved("id,y,x\na,1,2\nb,3,4\nTotal,4,6\n")).y.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", "", "no rows"),
        ("a.csv", "1,2,3\n4,5,6\n", "not column names"),
        ("a.csv", "y,x,z\n1,2,3\n1,2,3\n1,2,3,4\n", "Line 4"),
        ("a.csv", "y,x,y\n1,2,3\n", "more than one column"),
        ("a.csv", 'y,x\n"1\n3,4\n5,6\n', "never closed"),
        ("a.csv", bytes(range(256)), "not a text file"),
        ("a.xlsx", "y,x\n1,2\n", "cannot be read"),
        ("a.sas7bdat", "y,x\n1,2\n", "cannot be read"),
    ],
)
def test_a_broken_file_says_what_is_wrong(name, content, words, saved):
    with pytest.raises(DataError, match=words):
        read(saved(content, name))


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        for value, name in enumerate(["pilot", "main"]):
            pd.DataFrame({"y": [value]}).to_excel(writer, sheet_name=name, index=False)
    with pytest.raises(DataError, match=r"'pilot', 'main'.*sheet="):
        read(tmp_path / "book.xlsx")
    assert read(tmp_path / "book.xlsx", sheet="main").y[0] == 1


def test_value_labels_keep_the_order_of_their_codes(tmp_path):
    labels = {"arm": {0: "placebo", 1: "drug"}, "age": {99: "refused"}}
    data = pd.DataFrame({"arm": [1, 0, np.nan], "age": [30, 99, 40]})
    pyreadstat.write_sav(data, tmp_path / "a.sav", variable_value_labels=labels)
    with pytest.warns(PycausalWarning, match="99 = refused"):
        assert list(read(tmp_path / "a.sav").arm.cat.categories) == ["placebo", "drug"]
    assert read(tmp_path / "a.sav", labels=False).arm[0] == 1


@pytest.mark.parametrize(
    ("version", "remedy"), [("1.0.0", "upgrade rdata"), ("1.1.0", "whole"), ("1.10.0", "whole")]
)
def test_a_library_that_is_too_old_is_blamed_and_not_the_file(version, remedy, saved, monkeypatch):
    monkeypatch.setattr(rdata, "__version__", version)
    with pytest.raises(DataError, match=remedy):
        read(saved("RDX3\nX\nbroken", "trial.RData"))


def test_ci_tries_the_oldest_version_of_each_reader(capsys):
    runpy.run_path(str(Path(__file__).parents[1] / ".ci" / "oldest.py"))
    pins = dict(line.split("==") for line in capsys.readouterr().out.split())
    for package in {each.package for each in packages.FORMATS.values()} - {"json", "pandas"}:
        assert pins[package] == packages._OLDEST[package]


def test_a_missing_reader_or_file_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    path = saved("", "trial.sav")
    with pytest.raises(DataError, match="pip install pyreadstat"):
        read(path)
    with pytest.raises(DataError, match=r"Did you mean 'trial\.sav'"):
        fit("y ~ a", path.with_name("trail.sav"), method="rct_mean")
