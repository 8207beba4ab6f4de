from collections.abc import Sequence

from pycausal._types import Floats, Ints

MOST_COMBINED: int

def products(left: Floats, of_left: Ints, right: Floats, of_right: Ints, out: Floats) -> None: ...
def centred_combinations(
    source: Sequence[Floats], centre: Floats, table: Floats, out: Floats
) -> None: ...
