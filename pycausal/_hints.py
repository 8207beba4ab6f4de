"""Where to send a user who types what R, Stata or statsmodels would take."""

METHODS = {
    "rct_cate": 'In a trial, use method="dr_cate" with the known chance, such as propensity=0.5.',
    "rct_dose": 'For a dose given at random, use method="cb_dose" with no covariates.',
    "rct_changepoint": 'In a trial, use "dr_changepoint" with the known chance, as propensity=0.5.',
    "or_l1": 'A distance needs weights: use "dr_l1". From an outcome model alone, "or_quantile".',
    "cb_cate": 'Use "dr_cate", or fit "cb_mean" in each group with subset=.',
    "matching": 'There is no matching. "cb_mean" balances the covariates by weights.',
}
METHODS |= dict.fromkeys(("psm", "psmatch", "nnmatch", "nearest"), METHODS["matching"])

OPTIONS = {
    "family": (
        'A 0/1 outcome gets a logit by itself. For a log link, pass outcome_model="poisson" or '
        '"gamma". For a relative effect, pass scale="ratio" or "odds_ratio".'
    ),
    "link": 'Pass propensity_model="probit", or for a log link outcome_model="poisson" or "gamma".',
    "weights": "For survey weights, pass sampling_weights=. For known chances, propensity=.",
    "freq_weights": "Repeat each row by its count. sampling_weights= are not counts of rows.",
    "offset": 'Put offset(log(t)) among the covariates, with outcome_model="poisson".',
    "cov_type": "Errors are always robust. For clusters, pass cluster=.",
    "na_action": "Pass missing=.",
    "groups": "For clustered errors pass cluster=, and for effects by group by=.",
}
OPTIONS |= dict.fromkeys(("vce", "vcov", "robust", "cov_kwds"), OPTIONS["cov_type"])
OPTIONS["exposure"] = OPTIONS["offset"]

MEMBERS = {
    "params": 'Use tidy()["estimate"], or models() for the working models\' coefficients.',
    "bse": 'Use tidy()["std_error"].',
    "pvalues": 'Use tidy()["p_value"].',
    "tvalues": 'Use tidy(), which has "estimate", "std_error" and "p_value".',
    "conf_int": "Use confint().",
    "cov_params": "A mean effect has vcov().",
    "fit": "It is fitted already: print it, or use tidy().",
    "predict": "Only the curves of *_cate and *_dose predict. For coefficients, see models().",
    "sensitivity": (
        "Single fits of means, distances and quantiles have it. For a subgroup, fit dr_mean with "
        'subset=. For a dose, fit dr_mean to its bands, as in "y ~ cut(dose, 3) | x".'
    ),
    "means": "Fits of means have it. For a subgroup's, fit dr_mean with subset=.",
    "test_flat": "Single fits of curves and quantiles have it. It is not pooled over imputations.",
}
MEMBERS |= dict.fromkeys(("coef", "coef_", "coefficients", "estimate", "ate"), MEMBERS["params"])
MEMBERS |= dict.fromkeys(("se", "std_error"), MEMBERS["bse"])

FUNCTIONS = {
    "rcs": "For a restricted cubic spline with k knots, write ns(x, k - 1).",
    "s": "For a smooth term, write ns(x, 4).",
    "ln": "Write log(x).",
    "as.integer": "Write as.numeric(x) or floor(x).",
    "ordered": "Write C(x).",
    "is.na": 'Write x.isna(), or pass missing="indicator", which flags each covariate\'s gaps.',
    "cluster": "Pass cluster= to fit.",
    "strata": "Put C(x) among the covariates or, for a survey's strata, pass strata=.",
    "ceiling": "Write np.ceil(x).",
    "mean": "Write center(x), or x.mean().",
    "sd": "Write scale(x), or x.std().",
    **{f"a{name}": f"Write np.arc{name}(x)." for name in ("sin", "cos", "tan", "sinh", "tanh")},
}
FUNCTIONS |= dict.fromkeys(("te", "lo", "pspline", "spline"), FUNCTIONS["s"])
