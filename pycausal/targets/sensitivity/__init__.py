"""How far a hidden confounder could move an estimate.

Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short: omitted variable bias in
causal machine learning". The bias of a mean effect is at most σ ν s. Here σ² is the outcome's
residual variance, ν² the weights' second moment, and s the confounder's strength.

`scales` estimates σ and ν. `means`, `distances` and `quantiles` turn them into bounds,
`intervals` puts a confidence interval about those, and `analysis` finds the strength at which each
reaches no effect.
"""
