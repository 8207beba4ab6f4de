"""The options of `read`, as the reader of each format receives them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options of `read`, with its defaults."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    header: int | None = None
    sheet: str | int | None = None
    labels: bool = True
    na_values: Sequence[str | float] | None = None

    def given(self) -> list[str]:
        """The names of the options that are not at their default."""
        return [
            option.name
            for option in fields(self)
            if getattr(self, option.name) is not option.default
        ]
