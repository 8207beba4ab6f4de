"""Mean effects of two or more arms.

`formulas` estimates each arm's mean, `errors` adds their covariance, `comparison` compares two
arms, and `analysis` runs a fit.
"""
