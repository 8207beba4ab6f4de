"""The command line: a thin layer over `read` and `fit`."""

import argparse
import re
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

from pycausal._errors import PycausalError, PycausalWarning
from pycausal._fit import fit_with_names
from pycausal._flags import READ_FLAGS, add_flags, flag_of, values_of
from pycausal._methods import methods
from pycausal._settings import OPTIONS
from pycausal._types import Unchecked
from pycausal._version import __version__
from pycausal.reading.files import read
from pycausal.report.escape import for_spreadsheet, one_line
from pycausal.report.record import describe_rows
from pycausal.results.base import Result

_FORMATS: dict[str, Callable[[Result], str]] = {
    "text": str,
    "json": Result.to_json,
    "csv": lambda result: for_spreadsheet(result.tidy()),
    "markdown": lambda result: result.summary().to_markdown(),
    "latex": lambda result: result.summary().to_latex(),
    "html": lambda result: result.summary().to_html(),
}
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pycausal: {message}\nSee: pycausal fit --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pycausal", description="Causal effects beyond the average.")
    parser.add_argument("--version", action="version", version=f"pycausal {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("methods", help="list the methods and their options")
    command = commands.add_parser(
        "fit",
        help="fit a method to a data file",
        usage="pycausal fit FORMULA DATA --method METHOD [flags]",
        allow_abbrev=False,
        epilog="Lists take commas, as in --by age,sex or --bounds=-1,1. Values by arm take JSON, "
        'as in --propensity \'{"a": 0.3, "b": 0.7}\'. '
        "To see which method takes which flag, run: pycausal methods",
    )
    command.add_argument("formula", help='such as "y ~ treat | x1 + x2"')
    command.add_argument("data", help="a CSV, Excel, Parquet, Stata, SPSS, SAS or R file")
    command.add_argument("--method", required=True, help="Such as dr_l1 (default: required)")
    command.add_argument(
        "--format", choices=_FORMATS, default="text", help="What to print (default: text)"
    )
    command.add_argument(
        "--plot", metavar="FILE", help="Save the plot as .png, .pdf or .svg (default: no plot)"
    )
    command.add_argument(
        "--plot-kind", metavar="KIND", help="Such as balance or overlap (default: the main plot)"
    )
    add_flags(command)
    return parser


def _fit(arguments: argparse.Namespace) -> str:
    if arguments.plot_kind and not arguments.plot:
        raise PycausalError("--plot-kind needs --plot FILE.")
    reading: Unchecked = values_of(arguments, READ_FLAGS)
    data = read(arguments.data, **reading)
    options = values_of(arguments, {name: option.flag for name, option in OPTIONS.items()})
    result = fit_with_names(arguments.formula, data, arguments.method, options, context={})
    if arguments.format in ("json", "csv"):
        # A program reads these two, so what a person must see goes to the terminal.
        for note in result.notes:
            warnings.warn(note, PycausalWarning, stacklevel=1)
        if len(result.dropped):
            print(f"pycausal: rows: {describe_rows(result._record.sample)}", file=sys.stderr)
    if arguments.plot:
        result.plot(arguments.plot_kind).savefig(arguments.plot, dpi=200)
    return _FORMATS[arguments.format](result)


def _methods() -> str:
    lines = []
    for row in methods().itertuples():
        lines.append(f"{row.method}: {row.target}, {row.adjustment}")
        lines.append(textwrap.indent(textwrap.fill(", ".join(row.options), 76), "    "))
    return "\n".join(lines)


def _with_flags(message: str) -> str:
    """Add the flags for the options that a message names."""
    flags = [flag_of(name) for name in (*OPTIONS, *READ_FLAGS) if re.search(rf"\b{name}=", message)]
    if not flags:
        return message
    return f"{message} (As flags: {', '.join(flags)}.)"


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"pycausal: warning: {message}", file=sys.stderr)


def _print(output: str) -> None:
    """Print, with an escape for any character that the terminal lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(output.rstrip("\n").encode(encoding, "backslashreplace").decode(encoding), flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", PycausalWarning)
        warnings.showwarning = _show_warning
        try:
            if arguments.command == "fit":
                _print(_fit(arguments))
            else:
                _print(_methods())
        except (OSError, TypeError, ValueError) as error:
            print(f"pycausal: {_with_flags(one_line(str(error)))}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return _INTERRUPTED
    return 0
