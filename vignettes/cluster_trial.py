# %% [markdown]
# # A small cluster trial with a rare outcome
#
# Seven of 14 clinics, chosen at random, adopt a checklist that should prevent infections. The data
# are simulated: the clinics differ in size and in their own risk, which is about 4%, and the
# checklist halves it.

# %%
import numpy as np
import pandas as pd

from pycausal import compare, fit

rng = np.random.default_rng(0)
sizes = [20, 25, 30, 30, 40, 45, 50, 60, 70, 80, 90, 120, 160, 220]
clinic = np.repeat(np.arange(14), sizes)
checklist = (rng.permutation(14) < 7)[clinic]
own_risk = 0.04 * rng.gamma(4, 1 / 4, size=14)[clinic]
infection = rng.random(len(clinic)) < own_risk * np.where(checklist, 0.5, 1)
trial = pd.DataFrame({"clinic": clinic, "checklist": checklist, "infection": infection})
trial.groupby("checklist").agg(patients=("infection", "size"), infections=("infection", "sum"))

# %% [markdown]
# The clinics were randomised, and not the patients, so they are the `cluster=`.

# %%
result = fit("infection ~ checklist", trial, method="rct_mean", cluster="clinic")
result.plot("means")
print(result)

# %% [markdown]
# Two lines of the report show how little such a trial knows. The degrees of freedom are well below
# the 13 that 14 clinics suggest, because a few large clinics hold most of the patients. And each
# risk's interval reaches further up than down, as it must with few events.
#
# ## What the usual analyses would say

# %%
formula = "infection ~ checklist"
print(
    compare(
        default=result,
        sandwich=fit(formula, trial, method="rct_mean", cluster="clinic", small_sample=False),
        no_clusters=fit(formula, trial, method="rct_mean", small_sample=False),
    )
)

# %% [markdown]
# The second column is the cluster-robust interval of most programs, and the third treats patients
# as independent. With clusters as unequal as these, both
# [miss the truth too often](../docs/validation.md#rough-designs).
#
# ## A risk ratio

# %%
fit(formula, trial, method="rct_mean", cluster="clinic", scale="ratio").tidy().round(2)

# %% [markdown]
# Had one arm had no infections, there would be no ratio, and `fit` would say so. The difference
# would still have an interval. [Intervals](../docs/intervals.md) gives the methods.
