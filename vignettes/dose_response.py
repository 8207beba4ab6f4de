# %% [markdown]
# # How much does each cigarette matter?
#
# In NHEFS, `smkintensity82_71` is the change in cigarettes a day. What would the mean weight gain
# be if everyone changed by the same amount? Like Hernán and Robins in "Causal Inference: What
# If", we keep those who smoked at most 25 a day.

# %%
import numpy as np

from pycausal import datasets, fit

nhefs = datasets.load("nhefs")
covariates = (
    "sex + race + ns(age, 3) + C(education) + smokeintensity + smokeyrs"
    " + C(exercise) + C(active) + ns(wt71, 3)"
)
lighter = nhefs[nhefs.smokeintensity <= 25]
formula = f"wt82_71 ~ smkintensity82_71 | {covariates}"
result = fit(formula, lighter, method="cb_dose")
print(result)

# %% [markdown]
# A quarter of the smokers did not change at all, so 0 is estimated by itself. The weights remove
# the correlation between the dose and each covariate. We lay the book's weighted quadratic over the
# curve.

# %%
axes = result.plot().axes[0]
change = np.linspace(-20, 15)
axes.plot(change, 2.005 - 0.109 * change + 0.0027 * change**2, "k:")
axes.set_xlabel("Change in cigarettes a day (dotted: the book's quadratic)")
result.support().iloc[::12].round()

# %% [markdown]
# The band holds the quadratic, without having assumed it. It fans out on the left, where few rows
# support it. There is a deeper trouble at that end: someone who smoked ten a day cannot cut down
# by twenty. For such people the curve is an extrapolation, so trust its middle. The band
# is wide enough to hold a flat line too.
#
# `dr_dose` rests on different models. Agreement is some comfort.

# %%
doses = {"smkintensity82_71": [-10, 0, 10]}
result.predict(doses).iloc[:, 1:6].round(2)

# %%
fit(formula, lighter, method="dr_dose").predict(doses).iloc[:, 1:6].round(2)

# %% [markdown]
# Cutting down by ten a day goes with a little over 1 kg more gain than no change. Smoking ten more
# makes little difference that these data can show.
