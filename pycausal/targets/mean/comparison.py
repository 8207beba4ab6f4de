"""Compare two arms' means: by their difference, their ratio or their odds ratio."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pycausal._errors import DataError
from pycausal._types import Floats, Mask
from pycausal.inference.uncertainty import Confidence, std_errors
from pycausal.study.study import Arms

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Comparison:
    """The arms' means with their covariance, from which any pair can be compared."""

    arms: Arms
    means: Floats
    covariance: Floats
    scale: str
    confidence: Confidence

    def of_means(self) -> pd.DataFrame:
        """Each arm's own mean, in the tidy columns."""
        columns = self.confidence.columns(self.means.copy(), std_errors(self.covariance))
        return pd.DataFrame({"term": [str(label) for label in self.arms.labels], **columns})

    def of_pairs(self, pairs: Sequence[tuple[int, int]]) -> pd.DataFrame:
        """Each pair's first arm against its second, in the tidy columns."""
        identity = np.eye(len(self.means))
        signs = np.array([identity[arm] - identity[versus] for arm, versus in pairs])
        if self.scale == "difference":
            columns = self._wald(signs, self.means, slope=np.ones(len(self.means)))
        elif self.scale == "ratio":
            self._refuse(self._is_zero())
            columns = _exponentiated(self._wald(signs, np.log(self.means), slope=1 / self.means))
        else:
            self._refuse(self._is_zero() | (self.means >= 1 - _ROUNDING))
            slope = 1 / (self.means * (1 - self.means))
            columns = _exponentiated(self._wald(signs, special.logit(self.means), slope))
        terms = [self.arms.term(arm, versus) for arm, versus in pairs]
        return pd.DataFrame({"term": terms, **columns})

    def _wald(self, signs: Floats, values: Floats, slope: Floats) -> dict[str, Floats]:
        """Contrasts of a function of the means, with its `slope` for the delta method."""
        gradient = signs * slope
        std_error = std_errors(gradient @ self.covariance @ gradient.T)
        return self.confidence.columns(signs @ values, std_error)

    def _is_zero(self) -> Mask:
        return self.means <= _ROUNDING * np.abs(self.means).max()

    def _refuse(self, undefined: Mask) -> None:
        if undefined.any():
            arm = int(undefined.argmax())
            raise DataError(
                f"The mean where {self.arms.describe(arm)} is {self.means[arm]:.3g}, so there is "
                f'no {self.scale.replace("_", " ")}. Use scale="difference".'
            )


def _exponentiated(on_log_scale: dict[str, Floats]) -> dict[str, Floats]:
    columns = dict(on_log_scale)
    with np.errstate(over="ignore"):
        for name in ("estimate", "conf_low", "conf_high"):
            columns[name] = np.exp(on_log_scale[name])
    columns["std_error"] = columns["estimate"] * on_log_scale["std_error"]
    return columns
