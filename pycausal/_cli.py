"""The command line: a thin layer over `read` and `fit`."""

import argparse
import inspect
import json
import re
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from pycausal._errors import PycausalError, PycausalWarning
from pycausal._fit import fit_with_names
from pycausal._methods import methods
from pycausal._options import CHOICES, Keywords
from pycausal._version import __version__
from pycausal.reading.files import read
from pycausal.report.escape import for_spreadsheet, one_line
from pycausal.targets.result import Result

_FORMATS = {
    "text": str,
    "json": Result.to_json,
    "csv": lambda result: for_spreadsheet(result.tidy()),
    "markdown": lambda result: result.summary().to_markdown(),
    "latex": lambda result: result.summary().to_latex(),
    "html": lambda result: result.summary().to_html(),
}
_READING = [name for name in inspect.signature(read).parameters if name != "path"]
_TEXT = (
    *("reference", "focal", "sampling_weights", "cluster", "site", "time", "unit", "missing"),
    *("propensity_formula", "propensity_model", "outcome_model", "encoding", "sep", "decimal"),
)
_LISTS = ("by", "bounds", "atoms", "grid", "bandwidth", "na_values")
_WORDS = {"true": True, "false": False, "none": None}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pycausal: {message}\nSee: pycausal fit --help\n")


def _scalar(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return _WORDS.get(text.casefold(), text)


def _value(name: str, text: str) -> Any:
    """A number, a word, a comma-separated list, or JSON for {arm: value}."""
    if name in _TEXT:
        return text
    if text.lstrip().startswith(("{", "[")):
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            raise PycausalError(f"--{name.replace('_', '-')} is not valid JSON: {error}.") from None
    convert = str if name in ("by", "outcome_formula") else _scalar
    if name in _LISTS and "," in text:
        return [convert(part.strip()) for part in text.split(",")]
    return convert(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pycausal", description="Causal effects beyond the average.")
    parser.add_argument("--version", action="version", version=f"pycausal {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("methods", help="list the methods and their options")
    command = commands.add_parser(
        "fit",
        help="fit a method to a data file",
        allow_abbrev=False,
        epilog="Lists take commas, as in --by age,sex or --bounds=-1,1. Values by arm take JSON, "
        'as in --propensity \'{"a": 0.3, "b": 0.7}\'. Switches take true or false. '
        "The manual's page of options, docs/options.md, explains each one.",
    )
    command.add_argument("formula", help='such as "y ~ treat | x1 + x2"')
    command.add_argument("data", help="a CSV, Excel, Parquet, Stata, SPSS, SAS or R file")
    command.add_argument("--method", required=True, help="such as dr_l1; see: pycausal methods")
    command.add_argument("--format", choices=_FORMATS, default="text")
    command.add_argument("--plot", metavar="FILE", help="save the plot as .png, .pdf or .svg")
    command.add_argument("--plot-kind", metavar="KIND", help="such as balance or overlap")
    for title, names in (
        ("options of fit", Keywords.__annotations__),
        ("options of read", _READING),
    ):
        group = command.add_argument_group(title)
        for name in names:
            shown = "|".join(
                str(c).lower() if isinstance(c, bool) else str(c) for c in CHOICES.get(name, ())
            )
            switch: dict[str, Any] = {}
            if name in ("normalize", "progress", "dayfirst", "labels"):
                switch, shown = {"nargs": "?", "const": "true"}, "true|false"
            group.add_argument(f"--{name.replace('_', '-')}", metavar=shown or "VALUE", **switch)
    return parser


def _fit(arguments: argparse.Namespace) -> str:
    given = vars(arguments)

    def options(names: Any) -> dict[str, Any]:
        return {name: _value(name, given[name]) for name in names if given[name] is not None}

    if arguments.plot_kind and not arguments.plot:
        raise PycausalError("--plot-kind needs --plot FILE.")
    data = read(arguments.data, **options(_READING))
    result = fit_with_names(
        arguments.formula, data, arguments.method, options(Keywords.__annotations__), {}
    )
    if arguments.format in ("json", "csv"):
        for note in result.notes:
            warnings.warn(note, PycausalWarning, stacklevel=1)
        if len(result.dropped):
            print(f"pycausal: rows: {result._record.sample.describe()}", file=sys.stderr)
    if arguments.plot:
        result.plot(arguments.plot_kind).savefig(arguments.plot, dpi=200)
    return str(_FORMATS[arguments.format](result))  # type: ignore[operator]


def _methods() -> str:
    return "\n".join(
        f"{row.method}: {row.target}, {row.adjustment}\n"
        + textwrap.fill(", ".join(row.options), 80, initial_indent="    ", subsequent_indent="    ")
        for row in methods().itertuples()
    )


def _in_flags(message: str) -> str:
    """Add the flags for the options that a message names."""
    named = [n for n in (*Keywords.__annotations__, *_READING) if re.search(rf"\b{n}=", message)]
    flags = ", ".join(f"--{name.replace('_', '-')}" for name in named)
    return message + f" (As flags: {flags}.)" * bool(named)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", PycausalWarning)
        warnings.showwarning = lambda text, *_, **__: print(
            f"pycausal: warning: {text}", file=sys.stderr
        )
        try:
            output = _fit(arguments) if arguments.command == "fit" else _methods()
            encoding = sys.stdout.encoding or "utf-8"
            print(
                output.rstrip("\n").encode(encoding, "backslashreplace").decode(encoding),
                flush=True,
            )
        except (OSError, TypeError, ValueError) as error:
            print(f"pycausal: {_in_flags(one_line(str(error)))}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
