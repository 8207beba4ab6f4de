"""What distances and quantiles share: each arm's counterfactual distribution, and its error.

`arms` turns adjusted rows into an estimate of the mean of any function of the outcome. `influence`
gives its influence function. A distance takes kernels for those functions, and a quantile takes
indicators.
"""
