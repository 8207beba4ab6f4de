from pycausal._types import Floats, Ints

class Arms:
    def __init__(
        self, design: Floats, basis: Floats, arm: Ints, share: Floats, arms: int, focal: int
    ) -> None: ...
    def moments(self, beta: Floats) -> tuple[Floats, Floats]: ...
    def second_moments(self, beta: Floats) -> tuple[Floats, Floats]: ...
    def updated_gradient(self, beta: Floats, solved: Floats) -> Floats: ...

def dose_moments(
    dose: Floats,
    share: Floats,
    design: Floats,
    basis: Floats,
    family: Floats,
    knot: Floats,
    statistic: Floats,
    half_width: float,
) -> tuple[Floats, Floats]: ...
