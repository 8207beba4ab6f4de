"""Type aliases shared by every layer."""

from collections.abc import Hashable
from typing import Any, TypeAlias

from numpy.typing import NDArray

# NumPy's stubs lose the dtype through most arithmetic, so the names carry the meaning.
Floats: TypeAlias = NDArray[Any]  # float64
Ints: TypeAlias = NDArray[Any]  # intp
Mask: TypeAlias = NDArray[Any]  # bool
Rows: TypeAlias = slice | NDArray[Any]

# The name of an arm, a level, a site or a period, as it stands in the user's data.
Label: TypeAlias = Hashable

# A working model as the user names it: a word such as "glm", or any scikit-learn estimator.
Model: TypeAlias = Any

# A value whose form only its own check knows, such as the points of `grid=`.
Unchecked: TypeAlias = Any

LARGEST_EXPONENT = 700  # the exponential of a float64 overflows a little past 709


class Fact:
    """Something that a report should say about a fit, held as data. `report.facts` words it."""
