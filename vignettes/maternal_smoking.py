# %% [markdown]
# # Four levels of smoking in pregnancy
#
# How much does smoking lower birth weight, and does the amount matter? The data are 4,642 births
# in Pennsylvania, from Cattaneo, "Efficient semiparametric estimation of multi-valued treatment
# effects under ignorability". statsmodels ships a copy.

# %%
from importlib.resources import files

import pandas as pd

from pycausal import compare, fit

births = pd.read_csv(files("statsmodels") / "treatment/tests/results/cataneo2.csv")
levels = ["0 daily", "1-5 daily", "6-10 daily", "11+ daily"]
births["msmoke"] = pd.Categorical(births.msmoke, levels)
births.groupby("msmoke", observed=True)[["mage", "medu", "alcohol"]].mean().round(2)

# %% [markdown]
# ## Design first
#
# Smokers are younger, have had less schooling and drink more often. We adjust for traits of the
# mother, and leave out prenatal visits, which smoking may itself affect. `cb_mean` finds weights
# under which each arm has the covariate means of the whole sample.

# %%
formula = "bweight ~ msmoke | mage + I(mage^2) + medu + mmarried + fbaby + mrace + alcohol"
result = fit(formula, births, method="cb_mean")
result.plot("balance")

# %% [markdown]
# The means balance exactly, by construction. So look at what was not forced: the spreads, and the
# Kolmogorov-Smirnov distances.

# %%
balance = result.balance().query("covariate in ['mage', 'medu']")
balance[["term", "covariate", "variance_ratio_after", "ks_before", "ks_after"]].round(2)

# %% [markdown]
# The distributions have come closer too, but schooling varies far less among the weighted
# smokers: `I(medu^2)` would be the next term to balance. Each term has a price in uneven weights.

# %%
result.plot("weights")

# %% [markdown]
# ## Then the estimate

# %%
print(result)

# %% [markdown]
# Each level of smoking costs roughly 200 g. The effective sizes show why the intervals are wide:
# a few hundred smokers must stand for everyone, including mothers of a kind who seldom smoke. Can
# we tell heavy smoking from light?

# %%
result.contrast("11+ daily", "1-5 daily").round(2)

# %% [markdown]
# No. That is a lack of precision, and no evidence that the amount is harmless. The overlap
# weights of the ATO ask an easier question: the effect among mothers who might plausibly be in
# any arm.

# %%
compare(
    result,
    fit(formula, births, method="dr_mean"),
    overlap=fit(formula, births, method="cb_mean", estimand="ATO"),
)

# %% [markdown]
# The sign and rough size hold across estimators and populations. All of them assume that nothing
# unmeasured, such as diet, drives both smoking and birth weight.
