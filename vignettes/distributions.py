# %% [markdown]
# # When the mean hides the effect
#
# A treatment that helps half the people and harms the other half can have a mean effect of zero.
# In this simulation it adds 1.8 to the outcome or takes 1.8 away, and the covariates confound it.

# %%
from pycausal import datasets, fit

data, formula, truth = datasets.simulate("l1_bimodal", 2000)
fit(formula, data, method="dr_mean").tidy().round(3)

# %% [markdown]
# The mean shows nothing. The L1 distance is the area between the density of the outcome with
# everyone treated and the density with no one treated. It is 0 if they are the same, and 2 if
# they do not overlap.

# %%
result = fit(formula, data, method="dr_l1")
result.plot()
print(result)
print(f"True distance at this bandwidth: {truth(result.bandwidth):.3f}")

# %% [markdown]
# The interval holds the truth. An estimated distance is never zero, even with no effect, so read
# it beside the *noise floor*: the distance that chance alone gives.
#
# ## Quitting smoking and weight gain

# %%
nhefs = datasets.load("nhefs")
covariates = (
    "sex + race + ns(age, 3) + C(education) + smokeintensity + smokeyrs"
    " + C(exercise) + C(active) + ns(wt71, 3)"
)
result = fit(f"wt82_71 ~ qsmk | {covariates}", nhefs, method="dr_l1")
result.plot()
print(result)

# %% [markdown]
# Half the distance is the most that the treatment changes the chance of any set of outcomes.
# `regions()` says which set that is.

# %%
result.regions().round(3)

# %% [markdown]
# Nearly all of it is one region: quitting raises the chance of gaining more than 7 kg by about
# 16 points. The two slivers are noise in the tails. The regions were picked from the data, so
# their gains lean high and carry no interval.
#
# Does the answer hang on the bandwidth?

# %%
result.plot("bandwidth")

# %% [markdown]
# Little. A narrower kernel adds noise, a wider one blurs the difference, and the interval stays
# clear of zero throughout. We may conclude that quitting changes the distribution, if the
# covariates capture the confounding. We may not conclude that 16% of people are affected: the two
# densities do not say who moved where.
#
# ## From how much to where
#
# A distance has no units. Quantile effects say where the distribution moves, in kilograms.

# %%
where = fit(f"wt82_71 ~ qsmk | {covariates}", nhefs, method="dr_quantile")
where.plot()
print(where)

# %% [markdown]
# The effect is smallest at the bottom of the distribution and largest at the top, so quitting
# seems to widen it as well as move it. Is there any quantile that quitting lowers?

# %%
where.test_dominance().round(3)

# %% [markdown]
# There is no sign of one.
