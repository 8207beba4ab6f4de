# %% [markdown]
# # Get started
#
# Does quitting smoking make people gain weight? NHEFS followed 1,629 smokers from 1971 to 1982.
# `qsmk` is 1 for those who quit, and `wt82_71` is the weight gained, in kg. We ask five questions
# of these data, one for each kind of target.
#
# Nobody assigned people to quit. Every answer below assumes that quitters and others are
# comparable once the covariates are fixed, and the data cannot check that.

# %%
from pycausal import compare, datasets, fit

nhefs = datasets.load("nhefs")
covariates = (
    "sex + race + ns(age, 3) + C(education) + smokeintensity + smokeyrs"
    " + C(exercise) + C(active) + ns(wt71, 3)"
)
formula = f"wt82_71 ~ qsmk | {covariates}"

# %% [markdown]
# ## How large is the effect on average?
#
# A formula reads `outcome ~ treatment | covariates`. A method's name joins an adjustment to a
# target: `dr_mean` is the doubly robust estimate of a mean effect.

# %%
average = fit(formula, nhefs, method="dr_mean")
print(average)

# %% [markdown]
# Quitting adds about 3.2 kg. Before you trust that, see whether the weights made the arms alike.

# %%
average.plot("balance")

# %% [markdown]
# Each difference is under the customary 0.1 after weighting. Other adjustments agree, and the raw
# comparison is lower, partly because quitters were older and older people gained less.

# %%
raw = fit("wt82_71 ~ qsmk", nhefs, method="rct_mean")
compare(average, fit(formula, nhefs, method="cb_mean"), unadjusted=raw)

# %% [markdown]
# ## What happens to the whole distribution?

# %%
distance = fit(formula, nhefs, method="dr_l1")
distance.plot()
distance.tidy().round(3)

# %% [markdown]
# The shaded gap has an area of 0.33, where chance alone would give about 0.11. The right tail
# grows more than the peak moves: quitting makes large gains more common.
#
# ## For whom?

# %%
by_age = fit(formula, nhefs, method="dr_cate", by="age")
by_age.plot()
by_age.test_flat().round(3)

# %% [markdown]
# The curve is highest in middle age, but the test finds no clear departure from a constant
# effect.
#
# ## At what dose?
#
# Now the treatment is the change in cigarettes a day, among those who smoked at most 25.

# %%
lighter = nhefs[nhefs.smokeintensity <= 25]
dose = fit(f"wt82_71 ~ smkintensity82_71 | {covariates}", lighter, method="cb_dose")
dose.plot()
dose.contrast(-10, 0).round(3)

# %% [markdown]
# Gain rises as smoking falls, though the interval for a cut of ten a day includes zero. The
# warning matters: a quarter of these people reported no change, and the curve cannot show a jump
# there.
#
# ## Did the effect change along the way?
#
# NHEFS has no calendar of enrolment. To show the call, we treat batches of 40 serial numbers as
# periods. There is no reason to expect a change.

# %%
batches = nhefs.assign(batch=(nhefs.seqn.rank().astype(int) - 1) // 40)
fit(
    "wt82_71 ~ qsmk | sex + age + wt71", batches, method="dr_changepoint", time="batch", baseline=20
)

# %% [markdown]
# None is found. [Choosing a method](../docs/choosing.md) helps with your own question.
