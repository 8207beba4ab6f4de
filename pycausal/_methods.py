"""The method table. It drives dispatch, the checking of options, and `methods()`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pycausal._errors import PycausalError, nearest
from pycausal._options import Keywords, Options, make_options
from pycausal.targets.result import ADJUSTMENTS

_RUNNING = "seed n_jobs progress missing"
_SAMPLING = "sampling_weights cluster level bootstrap n_boot"
_PROPENSITY = "propensity_model propensity_formula propensity folds clip"
_OUTCOME = "outcome_model outcome_formula outcome_predictions folds"
_BY_ADJUSTMENT = {
    "rct": "",
    "or": _OUTCOME,
    "ipw": f"{_PROPENSITY} normalize",
    "cb": f"{_PROPENSITY} outcome_formula normalize balance",
    "dr": f"{_PROPENSITY} {_OUTCOME}",
}
_SMOOTHING = "bandwidth kernel order"
# Per target: what it estimates, the kind of treatment, its options, and its adjustments, each
# with the options that it adds (+) or lacks (-).
_TARGETS = {
    "mean": (
        "mean effect",
        "arms",
        f"reference {_SAMPLING} estimand focal scale",
        {"rct": "-estimand -focal", "or": "", "ipw": "", "cb": "", "dr": ""},
    ),
    "l1": (
        "L1 distance between distributions",
        "arms",
        f"reference {_SAMPLING} {_SMOOTHING} grid bounds interval site atoms",
        {"rct": "", "ipw": "", "cb": "", "dr": ""},
    ),
    "cate": (
        "effect by covariate",
        "arms",
        f"reference {_SAMPLING} {_SMOOTHING} degree grid by",
        {"or": "", "ipw": "", "dr": ""},
    ),
    "dose": (
        "dose-response curve",
        "dose",
        f"{_SAMPLING} {_SMOOTHING} degree grid bounds -outcome_predictions",
        {
            "or": "-bandwidth -kernel -order -degree",
            "ipw": "",
            "cb": "+balance_bandwidth",
            "dr": "",
        },
    ),
    "changepoint": (
        "change in effect over time",
        "two arms",
        "reference time baseline arl threshold unit bandwidth kernel",
        {
            "or": "+window -outcome_model -outcome_formula -outcome_predictions -folds",
            "ipw": "+window -folds",
            "dr": "",
        },
    ),
}
_REQUIRED = {
    "cate": {"by": "the columns that the effect may vary with"},
    "changepoint": {
        "time": "the column of periods",
        "baseline": "how many first periods are free of change",
    },
}
_OTHER_NAMES = {
    **dict.fromkeys(("aipw", "aiptw", "dml", "tmle", "dr", "ipwra", "ate"), "dr_mean"),
    **dict.fromkeys(("cbps", "ebal", "entropy", "cb"), "cb_mean"),
    **dict.fromkeys(("gcomp", "g-computation", "gformula", "ra", "or", "ols", "lm"), "or_mean"),
    **dict.fromkeys(("ipw", "iptw", "ps", "glm"), "ipw_mean"),
    **dict.fromkeys(("rct", "ttest", "t.test"), "rct_mean"),
    "gps": "ipw_dose",
    "adrf": "cb_dose",
    "drlearner": "dr_cate",
    "cusum": "dr_changepoint",
    **{target: f"dr_{target}" for target in _TARGETS},
}
_OTHER_OPTIONS = {
    "weights": "sampling_weights",
    "sample_weight": "sampling_weights",
    "random_state": "seed",
    "alpha": "level",
    "conf_level": "level",
    "bw": "bandwidth",
}


@dataclass(frozen=True)
class Method:
    adjustment: str
    target: str
    options: frozenset[str]

    @property
    def name(self) -> str:
        return f"{self.adjustment}_{self.target}"

    def options_from(self, keywords: Mapping[str, Any], optional: str = "") -> Options:
        """Raise a TypeError for an option that is unknown, of no use here, or missing."""
        for name in (name for name in keywords if name not in self.options):
            if name not in Keywords.__annotations__:
                hint = nearest(_OTHER_OPTIONS.get(name, name), Keywords.__annotations__)
                raise TypeError(f"There is no option {name!r}.{hint}")
            takers = [other for other in METHODS.values() if name in other.options]
            takers = [other for other in takers if other.target == self.target] or takers
            listed = ", ".join(other.name for other in takers[:5]) + ", ..." * (len(takers) > 5)
            raise TypeError(f"{self.name} does not take {name}=. It is an option of {listed}.")
        for name, what in _REQUIRED.get(self.target, {}).items():
            if keywords.get(name) is None and name != optional:
                raise TypeError(f"{self.name} needs {name}=, {what}.")
        return make_options(self.adjustment, keywords)


def _method(adjustment: str, target: str) -> Method:
    _, _, options, changes = _TARGETS[target]
    words = f"{_RUNNING} {_BY_ADJUSTMENT[adjustment]} {options} {changes[adjustment]}".split()
    lacking = {word[1:] for word in words if word[0] == "-"}
    return Method(adjustment, target, frozenset({word.lstrip("+-") for word in words} - lacking))


METHODS = {
    f"{adjustment}_{target}": _method(adjustment, target)
    for target, (*_, adjustments) in _TARGETS.items()
    for adjustment in adjustments
}


def find_method(name: object) -> Method:
    if isinstance(name, str) and name in METHODS:
        return METHODS[name]
    hint = nearest(_OTHER_NAMES.get(str(name).casefold(), name), METHODS)
    raise PycausalError(f"There is no method {name!r}.{hint} pycausal.methods() lists them all.")


def methods() -> pd.DataFrame:
    """List the methods, each with its adjustment, target, kind of treatment and options.

    Examples
    --------
    >>> methods().set_index("method").loc["dr_l1", "adjustment"]
    'doubly robust'
    """
    rows = [
        (
            method.name,
            ADJUSTMENTS[method.adjustment],
            *_TARGETS[method.target][:2],
            tuple(name for name in Keywords.__annotations__ if name in method.options),
        )
        for method in METHODS.values()
    ]
    return pd.DataFrame(rows, columns=["method", "adjustment", "target", "treatment", "options"])
