# %% [markdown]
# # For whom does quitting add weight?
#
# The mean effect of quitting smoking in NHEFS is about 3 kg. Is it the same at every age?

# %%
from pycausal import compare, datasets, fit

nhefs = datasets.load("nhefs")
covariates = (
    "sex + race + ns(age, 3) + C(education) + smokeintensity + smokeyrs"
    " + C(exercise) + C(active) + ns(wt71, 3)"
)
formula = f"wt82_71 ~ qsmk | {covariates}"
curve = fit(formula, nhefs, method="dr_cate", by="age")
curve.plot()
print(curve)

# %% [markdown]
# The inner band holds at each age taken alone. The outer one holds at all ages at once, so use it
# for any claim about the shape. A horizontal line fits inside it, and the test agrees.
#
# The intervals are a little wider than two errors, because they allow for the bias of smoothing. To
# compare two ages, ask for the contrast: overlap of two intervals is no test.

# %%
curve.contrast(50, 30).round(3)

# %% [markdown]
# ## Do other estimators agree?

# %%
compare(curve, *(fit(formula, nhefs, method=m, by="age") for m in ("ipw_cate", "or_cate")))

# %% [markdown]
# The three curves are alike, but only `or_cate` rejects a constant effect. Its intervals are
# narrower because it trusts the outcome model, which lets the effect bend with age in only three
# ways. If that model is right, the effect does vary. `dr_cate` does not need it to be right, and
# cannot tell. A careful report says both.
#
# ## Groups
#
# A column of labels, or one with few values, gives an effect for each group.

# %%
groups = fit(formula, nhefs, method="dr_cate", by="exercise")
groups.plot()
groups.test_flat().round(3)

# %% [markdown]
# Those who exercised least (2) seem to gain most, but chance could give such a spread. Nor would
# a real difference show that exercise *causes* it: the groups differ in other ways.
