"""python -m tools.options

Write the manual's tables of options from their declarations.
"""

import re

from pycausal._declaration import Option
from pycausal._methods import METHODS
from pycausal._settings import GROUPS
from tools.tables import MANUAL

START, END = "<!-- options -->", "<!-- end options -->"


def _code(value: object) -> str:
    return f"`{value!r}`".replace("'", '"')


def _default(option: Option) -> str:
    if option.default_in_words is not None:
        return option.default_in_words
    if option.default is None:
        return "none"
    return _code(option.default)


def _meaning(option: Option) -> str:
    if not option.choices or isinstance(option.choices[0], bool):
        return option.meaning
    return f"{option.meaning}. One of {', '.join(map(_code, option.choices))}"


def _takers(name: str) -> str:
    """The methods that take an option, as whole targets and adjustments where they can be."""
    takers = {method for method, row in METHODS.items() if name in row.options}
    if takers == set(METHODS):
        return "all"
    families: dict[str, set[str]] = {}
    for method, row in METHODS.items():
        families.setdefault(f"*_{row.target.name}", set()).add(method)
    for method, row in METHODS.items():
        families.setdefault(f"{row.adjustment.name}_*", set()).add(method)
    families.update({method: {method} for method in METHODS})
    names, left = [], set(takers)
    # The largest families come first, so that the list is short.
    for pattern, members in sorted(families.items(), key=lambda family: -len(family[1])):
        if members <= takers and members & left:
            names.append(f"`{pattern}`")
            left -= members
    return ", ".join(names)


def tables() -> str:
    lines = []
    for group in GROUPS.values():
        lines += [f"## {group.__doc__}", "", "| Option | Default | Meaning | Methods |"]
        lines.append("| --- | --- | --- | --- |")
        for name, option in group.declared().items():
            lines.append(
                f"| `{name}` | {_default(option)} | {_meaning(option)} | {_takers(name)} |"
            )
        lines.append("")
    return "\n".join([START, "", *lines, END])


if __name__ == "__main__":
    page = MANUAL / "options.md"
    text = page.read_text(encoding="utf-8")
    page.write_text(re.sub(f"{START}.*{END}", lambda _: tables(), text, flags=re.S), "utf-8")
