"""Curves: effects by covariate (`cate`) and dose-response curves (`dose`), on one smoother.

Each turns its adjusted rows into a `curve.Curve` over a `domain`, with a kernel and bandwidth from
`window`. `bands` then gives any curve its intervals, uniform band and test, and `curves` evaluates
it at new points.
"""
