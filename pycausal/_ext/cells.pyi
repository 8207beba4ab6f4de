from pycausal._types import Floats, Ints

def add_products(
    position: Floats, weight: Floats, left: Floats, right: Floats, total: Floats
) -> None: ...
def add_squares(
    position: Floats, weight: Floats, values: Floats, order: Ints, total: Floats
) -> None: ...
def weigh_residuals(
    position: Floats,
    weight: Floats,
    kernel: Floats,
    leverage: Floats | None,
    most_leverage: float,
    factor: Floats,
    residual: Floats,
) -> None: ...
def add_tables(
    position: Floats, weight: Floats, numbers: Floats, tables: Floats, total: Floats
) -> None: ...
