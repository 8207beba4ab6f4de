"""Measured tables, written between the markers that bear their names in a page of the manual."""

import math
import re
from pathlib import Path

import pandas as pd

MANUAL = Path(__file__).parents[1] / "docs"


def marked(text: str, is_miss: bool) -> str:
    if is_miss:
        return f"**{text} (miss)**"
    return text


def judged(value: float, low: float = -math.inf, high: float = math.inf, digits: int = 3) -> str:
    """The value, in bold with the word "miss" if it is outside its limits."""
    return marked(f"{value:,.{digits}f}", is_miss=not low <= value <= high)


def publish(page: str, name: str, table: pd.DataFrame) -> None:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    markdown = "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
    start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
    text, block = (MANUAL / page).read_text(encoding="utf-8"), f"{start}\n\n{markdown}\n\n{end}"
    text, found = re.subn(f"{start}.*?{end}", lambda _: block, text, flags=re.DOTALL)
    (MANUAL / page).write_text(text if found else f"{text}\n{block}\n", encoding="utf-8")
    print(f"{name}\n{markdown}\n", flush=True)
