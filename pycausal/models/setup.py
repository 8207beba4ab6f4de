"""How an adjustment wants its working models fitted."""

from dataclasses import dataclass

from pycausal._options import ModelOptions


@dataclass(frozen=True)
class ModelSetup:
    """The user's choices, and some of the adjustment's own.

    `cross_fit_learners` makes cross-fitting the default for flexible models. With
    `track_kernel_error`, a kernel regression's own error is carried into the estimate's. If the
    population is one `focal` arm, that arm's model predicts only its own rows.
    """

    options: ModelOptions
    cross_fit_learners: bool = True
    track_kernel_error: bool = False
    focal: int | None = None
