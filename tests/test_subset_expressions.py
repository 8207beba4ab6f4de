"""What `subset=` accepts, and which rows it chooses."""

import numpy as np
import pandas as pd
import pytest

from pycausal import DataError, FormulaError, PycausalError
from pycausal.study.subset import chosen_rows
from tests import support

AGE_GROUPS = ["(0,39]", "(39,59]", "(59,Inf]"]


@pytest.fixture(params=[range(6), list("fedcba"), [7, 7, 3, 3, 1, 1]], ids=str)
def frame(request):
    age = np.array([30, 50, 60, 70, np.nan, np.nan])
    columns = {
        "age": age,
        "sex": [1, 0, 1, 0, 1, 0],
        "race": [1, 2, 3, 1, 2, np.nan],
        "agecat": pd.cut(age, [0, 39, 59, np.inf], labels=AGE_GROUPS),
        "region": ["north", "south", "a & b", "north", None, "south"],
        "born": ["North", "west", "west", "west", "west", None],
        "smoker": pd.array([True, False, None, True, False, True], dtype="boolean"),
        "body mass": [20, 25, 30, 35, 40, 45],
        "wt.71": [50, 60, 70, 80, 90, np.nan],
        "class": np.array([10, 20, 30, 40, 50, 100], dtype=np.int8),
        "seen": pd.to_datetime([f"202{year}-06-01" for year in range(5)] + [None]),
    }
    return pd.DataFrame(columns).set_axis(request.param)


def marks(subset, frame, **context):
    """A mark for each row: 1 inside, 0 outside, ? unknown."""
    chosen = chosen_rows(subset, frame, context)
    assert chosen.inside.dtype == chosen.unknown.dtype == bool
    assert not (chosen.inside & chosen.unknown).any()
    return "".join(np.select([chosen.inside, chosen.unknown], ["1", "?"], "0"))


EXPRESSIONS = {
    "age > 50": "0011??",
    "50 < age": "0011??",
    "age != 50": "1011??",
    "age ~= 50": "1011??",
    "age > 50 & sex == 1": "0010?0",
    "age > 50 && sex == 1": "0010?0",
    "(age > 50) and (sex == 1)": "0010?0",
    "age > 50 | sex == 1": "10111?",
    "age < 40 or age > 50 & sex == 0": "1001??",
    "!age > 50": "1100??",
    "~(age > 50)": "1100??",
    "not smoker": "01?010",
    "!sex & smoker": "000101",
    "smoker == TRUE": "10?101",
    "smoker == sex": "11?000",
    "smoker + sex == 2": "10?000",
    "30 < age <= 60": "0110??",
    "race in [1, 2]": "110110",
    "race not in (1, 2)": "001001",
    "race %in% c(1, 2)": "110110",
    "!race %in% 1:2": "001001",
    "race %in% c(1L, NA)": "100101",
    "race.isin([1, 2])": "110110",
    "inlist(race, 1, 2)": "110110",
    "!inlist(race, 1, 2)": "001001",
    "~race.isin([1, 2])": "001001",
    "!(region %in% c('north', 'south'))": "001010",
    "!(smoker %in% TRUE)": "011010",
    "inrange(age, 50, 60)": "0110??",
    "age.between(50, 60, inclusive='left')": "0100??",
    "age.ne(50)": "1011??",
    "race == '2'": "01001?",
    'agecat == "(59,Inf]"': "0011??",
    'agecat >= "(39,59]"': "0111??",
    "region != 'North'": "0110?1",
    "region == 'a & b'": "0010?0",
    "region in 'north'": "100100",
    "region == born": "1000??",
    "region.str.startswith('n')": "1001?0",
    "`body mass` >= 35": "000111",
    "Q('body mass') >= 35": "000111",
    "`body mass`.between(25, 30)": "011000",
    "wt.71 > 70": "00011?",
    "wt.71.isna()": "000001",
    "class^2 > 1000": "000111",
    "class %% 20 == 0": "010101",
    "log(age) > log(55)": "0011??",
    "np.log(age) > 4": "0011??",
    "log(age - 40) > 0": "?111??",
    "abs(age - 55) <= 5": "0110??",
    "(age - 55).abs() <= 5": "0110??",
    "scale(age) > 0": "0011??",
    "pmax(age, wt.71) > 60": "0011??",
    "factor(race) == 2": "01001?",
    "ifelse(smoker, age, 0) > 50": "00?10?",
    "ifelse(sex == 1, region, 'x') == 'north'": "1000?0",
    "age > median(age, na.rm = TRUE)": "0011??",
    "age > quantile(age, 0.75)": "0001??",
    "age > age.mean()": "0011??",
    "is.na(age)": "000011",
    "!is.na(age) & age > 50": "001100",
    "~age.isna()": "111100",
    "missing(smoker, race)": "001001",
    "seen >= '2023-01-01'": "00011?",
    "seen.dt.year == 2021": "01000?",
}


def test_expressions_choose_the_rows_that_they_describe(frame):
    assert {text: marks(text, frame) for text in EXPRESSIONS} == EXPRESSIONS


def test_an_exclusion_keeps_the_rows_that_have_no_reason():
    data = support.frame().assign(reason=["moved", "withdrew", "ill", *[None] * 7] * 24)
    result = support.run("dr_mean", data, subset="!(reason %in% c('moved', 'withdrew'))")
    assert result.nobs == 192 and not result.notes
    kept = data[~data.reason.isin(["moved", "withdrew"])]
    support.assert_same(result, support.run("dr_mean", kept))


def test_logic_is_three_valued():
    values = [True, False, None]
    frame = pd.DataFrame([(p, q) for p in values for q in values], columns=["p", "q"])
    assert marks("p & q", frame) == "10?000?0?"
    assert marks("p | q", frame) == "11110?1??"
    assert marks("!p", frame) == "000111???"


def test_an_expression_uses_the_callers_names(frame):
    assert marks("age > cut", frame, cut=50) == "0011??"
    assert marks("age > 50", frame, age=0) == "0011??"
    assert marks("age > @age", frame, age=50) == "0011??"
    assert marks("race in kept", frame, kept=pd.Series([1, 3])) == "101100"
    assert marks("age > limits['age']", frame, limits={"age": 50}) == "0011??"
    assert marks("half(age) > 25", frame, half=lambda x: x / 2) == "0011??"
    assert marks("d$age > 50 & d.sex == 1", frame, d=frame) == "0010?0"
    assert marks("early & sex", frame, early=np.arange(6) < 3) == "101000"
    assert marks("everyone | sex", frame, everyone=False) == "101010"


@pytest.mark.parametrize(
    "values",
    [
        [True, False, None],
        [1, 0, np.nan],
        ["TRUE", "FALSE", ""],
        ["1", "0", "NA"],
        pd.array([True, False, None], dtype="boolean"),
        pd.array([1, 0, None], dtype="Int64"),
        pd.Categorical([True, False, None]),
        pd.Categorical([1, 0, None]),
        np.ma.array([True, False, True], mask=[0, 0, 1]),
    ],
)
def test_true_and_false_in_every_form(values):
    frame = pd.DataFrame({"in study": pd.Series(values)})
    assert marks("in study", frame) == "10?"
    assert marks("!`in study`", frame) == "01?"
    assert marks(frame["in study"], frame) == "10?"
    assert marks(values, frame) == "10?"


def test_a_series_is_aligned_and_an_array_is_not():
    frame = pd.DataFrame({"x": [1, 2, 3]}, index=list("abc"))
    series = pd.Series([True, True, False, False], index=list("dcba"))
    assert marks(series, frame) == "001"
    assert marks(series.to_numpy()[1:], frame) == "100"
    with pytest.raises(DataError, match=r"lacks 1 of their 3 rows \('a'\).*to_numpy"):
        marks(series[:3], frame)
    with pytest.raises(DataError, match="repeats labels"):
        marks(series.set_axis(list("abcc")), frame)


def test_the_text_describes_the_subset(frame):
    assert chosen_rows(" age > 50 ", frame, {}).text == "age > 50"
    assert chosen_rows("smoker", frame, {}).text == "smoker"
    assert chosen_rows(frame.smoker.rename("smokes"), frame, {}).text == "smokes"
    assert chosen_rows(frame.smoker.rename(None), frame, {}).text == ""
    assert chosen_rows([True] * 6, frame, {}).text == ""


@pytest.mark.parametrize("frame", [range(6)], indirect=True)
@pytest.mark.parametrize(
    ("subset", "error", "words"),
    [
        ("sex = 1", FormulaError, "single =.*Write =="),
        ("age > 50 & (sex = 1)", FormulaError, "single ="),
        ("I(sex = 1)", FormulaError, "single ="),
        ("agee > 50", FormulaError, "not a column.*Did you mean 'age'"),
        ("agee.isna()", FormulaError, "Did you mean 'age'"),
        ("smokr", FormulaError, "Did you mean 'smoker'"),
        ("`body mas` > 1", FormulaError, "Did you mean 'body mass'"),
        ("body mass > 30", FormulaError, "backticks.*`body mass`"),
        ("region == north", FormulaError, "put quotes"),
        ("lgo(age) > 1", FormulaError, "not a known function.*'log'"),
        ("age >", FormulaError, "cannot be read"),
        ("age > 50 # old", FormulaError, "cannot be read"),
        ("", FormulaError, "cannot be read"),
        ("(age > 50", FormulaError, "brackets"),
        ("age > seen", FormulaError, "cannot be computed"),
        ("1 < 2", FormulaError, "one value"),
        ("race == 2 | 1", FormulaError, "1 is not true or false"),
        ("race == c(1, 2)", FormulaError, "%in%"),
        ("age != NA", FormulaError, r"is\.na\(age\)"),
        ("age < .", FormulaError, r"is\.na\(age\)"),
        ("age", DataError, "true or false.*Write a comparison"),
        ("age + 1", DataError, "true or false"),
        ("region", DataError, "true or false.*'north'"),
        ("region == 'nort'", DataError, "'a & b', 'north', 'south'.*Did you mean 'north'"),
        ("region != 1", DataError, "not among"),
        ("region in ['north', 'east']", DataError, "'east' is not among"),
        ("region.isin(['east'])", DataError, "'east' is not among"),
        ("agecat > 59", DataError, r"not among.*\(59,Inf\]"),
        ("region > 'north'", DataError, "no order"),
        ("sex != 'male'", DataError, "Compare it with a number"),
        ("seen > 2021", DataError, "date in quotes"),
        ("age > 100", DataError, "none of the 6 rows.*false in 4, and missing in 2"),
        ([False] * 6, DataError, "none of the 6 rows"),
        ([0, 2], DataError, "2 values.*6 rows"),
        (np.ones((6, 2), dtype=bool), DataError, "6 by 2"),
        (np.arange(6), DataError, "true or false"),
        (True, PycausalError, "not bool"),
        (len, PycausalError, "subset must be"),
    ],
)
def test_errors_name_the_cause(frame, subset, error, words):
    with pytest.raises(error, match=words):
        chosen_rows(subset, frame, {})


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float64"])
def test_a_decimal_equals_its_single_precision_form(dtype):
    frame = pd.DataFrame({"lab": np.float32([5.3, 5.5, 5.6, 5.7, np.nan])}).astype(dtype)
    expected = {
        "lab >= 5.7": "0001?",
        "lab <= 5.3": "1000?",
        "lab in [5.5, 5.6, 5.7]": "01110",
        "inrange(lab, 5.3, 5.6)": "1110?",
        "abs(lab) == 5.7": "0001?",
        "lab - 5.7 >= 0": "0001?",
        "factor(lab) == 5.6": "0010?",
        "lab == max(lab)": "0001?",
        "lab >= limit": "0001?",
        "lab > 0 & np.isin(lab, [5.3, 5.7])": "10010",
    }
    assert {text: marks(text, frame, limit=np.float64(5.7)) for text in expected} == expected
