"""Mean effects of two or more arms.

`formulas` estimates each arm's mean, `comparison` compares two arms, and `analysis` runs a fit.
"""
