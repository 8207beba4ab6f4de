from pycausal._types import Floats, Ints

def linear_bin(position: Floats, weight: Floats, shape: Ints) -> Floats: ...
def cross_tabulate(
    left: Ints,
    left_weight: Floats,
    right: Ints,
    right_weight: Floats,
    left_size: int,
    right_size: int,
) -> Floats: ...
def add_by_pair(
    left: Ints, left_weight: Floats, right: Ints, right_weight: Floats, total: Floats
) -> None: ...
def add_by_group(group: Ints, weight: Floats, values: Floats, total: Floats) -> None: ...
def shifted_values(
    values: Floats, shape: Ints, shift: Ints, weight: Floats, node: Ints, scale: Floats
) -> Floats: ...
