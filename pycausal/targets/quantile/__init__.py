"""Quantile effects, from each arm's counterfactual distribution function.

Firpo, "Efficient semiparametric estimation of quantile treatment effects". `analysis` runs a fit:

1. `model` fits the working models, and `functions` makes each arm's distribution function.
2. `errors` gives the covariance of those functions, at the quantiles and at the points shown.
3. `intervals` inverts them, for each arm's quantiles and for the differences.
4. `tests` asks whether the effect is a shift, whether it is nowhere negative, and whether it is 0.
"""
