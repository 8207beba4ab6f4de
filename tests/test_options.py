"""Each option is declared once, and all that repeats a declaration agrees with it."""

import re
from typing import Literal, get_args, get_origin

import pytest

from pycausal._cli import main
from pycausal._settings import GROUPS, OPTIONS, Keywords
from tests.support import TABLE


def test_the_editors_keywords_are_the_declared_options():
    declared = [name for group in GROUPS.values() for name in group.declared()]
    assert sorted(declared) == sorted(Keywords.__annotations__)
    assert set(declared) == set().union(*TABLE.options)
    for name, annotation in Keywords.__annotations__.items():
        if get_origin(annotation) is Literal:
            assert get_args(annotation) == OPTIONS[name].choices, name


def test_the_help_explains_every_flag_and_gives_its_default(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    entries = re.split(r"\n  (?=--)", capsys.readouterr().out)[1:]
    explained = {entry.split()[0]: " ".join(entry.split()) for entry in entries}
    assert all("(default: " in text for text in explained.values())
    for name, option in OPTIONS.items():
        assert option.meaning.replace("`", "") in explained[f"--{name.replace('_', '-')}"]
    assert "(default: 0.95)" in explained["--level"]
    assert "(default: ATE)" in explained["--estimand"]
