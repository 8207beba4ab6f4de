# %% [markdown]
# # From a file to a paper
#
# Does quitting smoking make people gain weight? NHEFS followed 1,629 smokers from 1971 to 1982.
# This page makes every table and figure that a paper on it needs. Each table also has `to_latex()`,
# `to_html()` and `to_markdown()`, and each figure `savefig()`.

# %%
from pycausal import compare, datasets, fit, read

datasets.load("nhefs").to_csv("nhefs.csv", index=False)  # in place of your own file
data = read("nhefs.csv")
data["smoking"] = data["qsmk"].map({0: "continued", 1: "quit"})
data["gain"] = data["wt82_71"]
formula = (
    "gain ~ smoking | sex + race + ns(age, 2) + C(education) + ns(smokeintensity, 2)"
    " + ns(smokeyrs, 2) + C(exercise) + ns(wt71, 2)"
)
main = fit(formula, data, method="dr_mean", missing="weight")
print(main)

# %% [markdown]
# Sixty-three people were not weighed in 1982. `missing="weight"` lets those who were stand for
# them, so the effect is that in the whole cohort.
#
# ## Table 1
#
# Income is not in the model, and a referee will ask about it.

# %%
print(main.table_one(data, variables=["income"]))

# %% [markdown]
# ## Overlap and balance
#
# Both arms span the same propensities, and weighting brings every covariate within 0.1.

# %%
main.plot("overlap", title="The chance of quitting")

# %%
main.plot("balance")

# %% [markdown]
# ## The estimate beside its alternatives

# %%
fits = compare(
    unadjusted=fit("gain ~ smoking", data, method="rct_mean"),
    weighting=fit(formula, data, method="ipw_mean", missing="weight"),
    main=main,
)
print(fits)
fits.plot(title="Kilograms gained by quitting")

# %% [markdown]
# Those who quit were older, and older people gain less, so the plain comparison is too small. No
# one row decides the estimate: the largest pull, in kilograms, is a quarter of its standard error.

# %%
main.influence.abs().max().round(2)

# %% [markdown]
# ## The distribution

# %%
quantiles = fit(formula, data, method="dr_quantile", missing="weight")
print(quantiles.tidy()[["probability", "estimate", "band_low", "band_high"]].round(1))
quantiles.plot()

# %% [markdown]
# The average hides a tail: the effect at the ninth decile is over twice that at the median.
#
# ## Subgroups
#
# With several groups, one may stand out by chance. `adjust="max-t"` gives intervals and p-values
# that hold for them all at once.

# %%
groups = fit(formula, data, method="dr_cate", by="cut(age, c(24, 35, 50, 75))", missing="weight")
print(groups.tidy(adjust="max-t").iloc[:, 1:7].round(3))
print(groups.test_flat().round(2))
groups.plot()

# %% [markdown]
# ## Hidden confounding

# %%
hidden = main.sensitivity(benchmark=["age", "smokeintensity"])
print(hidden)
hidden.plot()

# %% [markdown]
# A confounder that explained the effect away would have to be several times as strong as age.
