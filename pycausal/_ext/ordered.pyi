from pycausal._types import Floats, Ints

def bin_chances(
    code: Ints, cuts: Floats, index: Floats, precision: Floats, tail: Floats, far: float
) -> tuple[Floats, Floats, Floats, Floats]: ...
def add_bin_terms(
    code: Ints,
    weight: Floats,
    precision: Floats,
    ends: Floats,
    pulls: Floats,
    log_slopes: Floats,
    by_cut: Floats,
) -> tuple[Floats, Floats]: ...
