from pycausal._types import Floats

def weighted_cross(
    left: Floats, weight: Floats, right: Floats | None = None, path: int = 2
) -> Floats: ...
