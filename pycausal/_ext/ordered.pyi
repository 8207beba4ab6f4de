from pycausal._types import Floats, Ints

def add_bin_terms(
    code: Ints,
    weight: Floats,
    precision: Floats,
    ends: Floats,
    pulls: Floats,
    log_slopes: Floats,
    x: Floats,
    by_cut: Floats,
    cross: Floats,
) -> Floats: ...
