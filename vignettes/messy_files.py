# %% [markdown]
# # From a colleague's spreadsheet to a report
#
# A colleague sends NHEFS as their spreadsheet exports it: a title line, semicolons, decimal
# commas, a Windows code page, and labels typed in more than one way. We make such a file first.

# %%
from pathlib import Path

import pycausal

nhefs = pycausal.datasets.load("nhefs")
sheet = nhefs[["wt82_71", "age", "education"]].rename(columns={"wt82_71": "gain (kg)"})
sheet["arrêt"] = nhefs.qsmk.map({0: "No", 1: "Yes"})
sheet.loc[sheet.index[nhefs.qsmk == 1][:3], "arrêt"] = "yes "
text = sheet.to_csv(sep=";", decimal=",", na_rep="n/a", index=False, float_format="%.2f")
Path("export.csv").write_text("Smoking study\n\n" + text, encoding="cp1252")
print(*Path("export.csv").read_text("cp1252").splitlines()[:5], sep="\n")

# %% [markdown]
# ## Does it just work?
#
# Pass the path as the data. R's spellings work in the formula, and backticks quote an awkward
# name.

# %%
formula = "`gain (kg)` ~ arrêt | age + I(age^2) + factor(education)"
print(pycausal.fit(formula, "export.csv", method="dr_mean"))

# %% [markdown]
# Read the warnings: each says what was assumed, and how to overrule it. The clean data give the
# same answer.

# %%
clean = "wt82_71 ~ qsmk | age + I(age^2) + factor(education)"
pycausal.fit(clean, nhefs, method="dr_mean").tidy().round(3)

# %% [markdown]
# ## When there are two readings
#
# Is `1,250` a little over one, or more than a thousand? If nothing in the file says, you are
# asked.

# %%
Path("doses.csv").write_text("dose\tarm\n1,250\ta\n2,500\tb\n")
try:
    pycausal.read("doses.csv")
except pycausal.DataError as error:
    print(error)
pycausal.read("doses.csv", decimal=",")

# %% [markdown]
# A slip in a formula gets the nearest name.

# %%
try:
    pycausal.fit("wt82_71 ~ qsmk | eduction", nhefs, method="dr_mean")
except pycausal.FormulaError as error:
    print(error)

# %% [markdown]
# [Files and the command line](../docs/files.md) lists the formats, and shows the same fit from a
# shell.
