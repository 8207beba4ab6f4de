# %% [markdown]
# # When the linear models are wrong
#
# A doubly robust estimate needs one of its two working models to be right. What if neither is?
# Here a curved function of the covariates drives both treatment and outcome, and the true effect
# is 1.

# %%
import numpy as np
import pandas as pd

from pycausal import compare, fit
from pycausal.models import KernelRegressor, SDRRegressor

rng = np.random.default_rng(0)
data = pd.DataFrame(rng.uniform(-2, 2, (1500, 3)), columns=["x1", "x2", "x3"])
hidden = np.cos(1.2 * (data.x1 + data.x2))
data["a"] = rng.random(1500) < 1 / (1 + np.exp(-hidden))
data["y"] = data.a + 2 * hidden + rng.normal(size=1500)

fits = {
    model: fit(
        "y ~ a | x1 + x2 + x3", data, method="dr_mean", propensity_model=model, outcome_model=model
    )
    for model in ("glm", "forest", "boosting", "stack")
}
compare(**fits)

# %% [markdown]
# The linear models give a tight interval around the wrong number, and no warning: the covariates'
# means are balanced, and it is their shape that differs. The flexible models remove most of the
# bias. Boosting, whose shallow trees cut along one covariate at a time, leaves the most.
# Each was cross-fitted, so no row's prediction came from a model that had seen it.
# `"stack"` combines the regression, splines, boosting and a forest, and is the one to take if in
# doubt. `models()` shows how much better than a regression it predicts those held-out rows.

# %%
fits["stack"].models().round(3)

# %% [markdown]
# ## Seeing the structure
#
# `SDRRegressor` looks for the few directions that the outcome depends on.

# %%
controls = data[~data.a]
x = controls[["x1", "x2", "x3"]]
reduced = SDRRegressor().fit(x, controls.y)
reduced.dim_, reduced.directions_.T.round(2)

# %% [markdown]
# It finds one, close to `x1 + x2`. A kernel regression tells a like story through its bandwidths:
# a wide one means that the column matters little.

# %%
KernelRegressor().fit(x, controls.y).bandwidth_.round(1)

# %% [markdown]
# Flexible models guard against a wrong functional form. They do nothing about a missing
# covariate, and their intervals are only approximate: see [the coverage
# study](../docs/validation.md#flexible-working-models).
