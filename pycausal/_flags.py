"""The options as flags of the command line: their help, and how their text becomes a value."""

import argparse
import json
from collections.abc import Mapping

from pycausal._declaration import Flag, Option
from pycausal._errors import PycausalError
from pycausal._settings import GROUPS
from pycausal.reading.files import READ_OPTIONS

_WORDS = {"true": True, "false": False, "none": None}
READ_FLAGS = dict.fromkeys(READ_OPTIONS, Flag.VALUE) | {
    "encoding": Flag.TEXT,
    "sep": Flag.TEXT,
    "decimal": Flag.TEXT,
    "dayfirst": Flag.SWITCH,
    "labels": Flag.SWITCH,
    "na_values": Flag.VALUES,
}


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_flags(command: argparse.ArgumentParser) -> None:
    for group in GROUPS.values():
        section = command.add_argument_group(str(group.__doc__).lower())
        for name, option in group.declared().items():
            _add(section, name, option.flag, _help(option), option.choices)
    section = command.add_argument_group("reading the file")
    for name, meaning in READ_OPTIONS.items():
        _add(section, name, READ_FLAGS[name], meaning, choices=())


def _add(
    section: argparse._ArgumentGroup, name: str, flag: Flag, text: str, choices: tuple[object, ...]
) -> None:
    text = text.replace("`", "").replace("%", "%%")
    if flag is Flag.SWITCH:
        section.add_argument(
            flag_of(name), metavar="true|false", nargs="?", const="true", help=text
        )
    else:
        metavar = "|".join(map(str, choices)) or "VALUE"
        section.add_argument(flag_of(name), metavar=metavar, help=text)


def _help(option: Option) -> str:
    default = option.default_in_words or str(option.default).lower()
    if option.default_in_words is None and isinstance(option.default, str):
        default = option.default
    return f"{option.meaning} (default: {default})"


def values_of(arguments: argparse.Namespace, flags: Mapping[str, Flag]) -> dict[str, object]:
    """The value of each of these flags that was given."""
    texts = {name: getattr(arguments, name) for name in flags}
    return {
        name: _value(name, flags[name], text) for name, text in texts.items() if text is not None
    }


def _value(name: str, flag: Flag, text: str) -> object:
    if flag is Flag.TEXT:
        return text
    if text.lstrip().startswith(("{", "[")):
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            raise PycausalError(f"{flag_of(name)} is not valid JSON: {error}.") from None
    read = str if flag in (Flag.TEXTS, Flag.TEXT_OR_JSON) else _scalar
    if flag in (Flag.TEXTS, Flag.VALUES) and "," in text:
        return [read(part.strip()) for part in text.split(",")]
    return read(text)


def _scalar(text: str) -> object:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            pass
    return _WORDS.get(text.casefold(), text)
