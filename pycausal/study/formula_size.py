"""How many terms a formula lists, counted without listing them."""

import math

from pycausal.study.tokens import split

_MOST_COUNTED = 1e15


def count_terms(code: str) -> float:
    """An upper bound, for a repeated term counts twice. The operators are tried weakest first."""
    for mark in "+-*/:":
        parts = [part for part in split(code, mark) if part]
        if len(parts) > 1:
            return min(_joined(mark, [count_terms(part) for part in parts]), _MOST_COUNTED)
    base, *powers = split(code, "**")
    if powers:
        terms = int(count_terms(base))
        order = min(int(powers[0]) if powers[0].isdecimal() else 1, terms, 20)
        return min(sum(math.comb(terms, k) for k in range(1, order + 1)), _MOST_COUNTED)
    if code.startswith("(") and code.endswith(")"):
        return count_terms(code[1:-1].strip())
    return 1


def _joined(mark: str, counts: list[float]) -> float:
    if mark == "*":
        return math.prod(count + 1.0 for count in counts) - 1
    if mark == ":":
        return math.prod(map(float, counts))
    return sum(counts)
