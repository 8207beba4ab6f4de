"""Curves: effects by covariate (`cate`) and dose-response curves (`dose`), on one smoother."""
