from pycausal._types import Floats, Ints

def available_paths() -> list[str]: ...
def block_boxes(source: Floats) -> Floats: ...
def sum_kernels(
    query: Floats,
    source: Floats,
    values: Floats | None,
    boxes: Floats,
    power: int,
    polynomial: tuple[float, float, float],
    skip: Ints | None,
    path: str,
) -> Floats: ...
