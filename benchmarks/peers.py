"""The Python peers' side of each job. They are imported late, so that a process loads only one."""

import os

import numpy as np

from benchmarks.data import held_out_error, regression, study
from benchmarks.ours import BANDWIDTH


def _columns(design, n):
    data = study(design, n).data
    return data, data.filter(like="x")


def logit(n, covariates=0):
    import statsmodels.api as sm

    data = study("l1_shift", n, covariates).data
    x = sm.add_constant(data.filter(like="x"))
    return lambda: sm.Logit(data.a, x).fit(disp=False)


def aipw(n):
    import statsmodels.api as sm
    from statsmodels.treatment.treatment_effects import TreatmentEffect

    data, x = _columns("l1_shift", n)
    y, a, x = data.y.to_numpy(), data.a.to_numpy(), sm.add_constant(x.to_numpy())
    return lambda: TreatmentEffect(
        sm.OLS(y, x), a, results_select=sm.Logit(a, x).fit(disp=False)
    ).aipw()


def cbps(n, method):
    from cbps import CBPS

    data, x = _columns("mean_four_arms", n)
    data = data.assign(a=data.a.astype("category"))
    return lambda: CBPS("a ~ " + " + ".join(x), data, att=0, method=method)


def kernel_reg(n):
    from statsmodels.nonparametric.kernel_regression import KernelReg

    x, y = regression(n, 4)
    return lambda: KernelReg(y, x, "cccc", reg_type="lc", bw=[BANDWIDTH] * 4).fit(x)


def keops(n):
    os.environ["OMP_NUM_THREADS"] = "1"
    from pykeops.numpy import LazyTensor
    from threadpoolctl import threadpool_limits

    x, y = regression(n, 4)
    x, values = x / BANDWIDTH, np.column_stack([y, np.ones(n)])

    def work():
        with threadpool_limits(1):
            weights = (-((LazyTensor(x[:, None]) - LazyTensor(x[None])) ** 2).sum(-1) / 2).exp()
            sums = weights @ values
        return sums[:, 0] / sums[:, 1]

    return work


def cv_ls(n):
    from statsmodels.nonparametric.kernel_regression import KernelReg

    x, y = regression(n, 4)
    bw = "cv_ls" if n >= 1000 else [BANDWIDTH] * 4  # the warm-up needs no search
    return lambda: held_out_error(lambda at: KernelReg(y, x, "cccc", bw=bw).fit(at)[0], 4)


def double_ml_quantiles(n):
    """In a warm-up of few rows, a fold can have none beyond an outer quantile."""
    import doubleml
    from sklearn.linear_model import LogisticRegression

    data, x = _columns("l1_shift", max(n, 2_000))
    arrays = doubleml.DoubleMLData.from_arrays(x.to_numpy(), data.y.to_numpy(), data.a.to_numpy())

    def work():
        learners = LogisticRegression(), LogisticRegression()
        model = doubleml.DoubleMLQTE(arrays, *learners, quantiles=np.arange(1, 10) / 10).fit()
        return model.bootstrap(n_rep_boot=1000).confint(joint=True)

    return work


def double_ml(n):
    import doubleml
    import pandas as pd
    import patsy
    from sklearn.linear_model import LinearRegression, LogisticRegression

    data, x = _columns("cate_sine", n)
    grid = {"x1": np.linspace(*data.x1.quantile([0.025, 0.975]), 100)}

    def work():
        frame = doubleml.DoubleMLData(data, "y", "a", list(x))
        model = doubleml.DoubleMLIRM(frame, LinearRegression(), LogisticRegression()).fit()
        basis = patsy.dmatrix("bs(x1, df=5)", data)
        at = pd.DataFrame(patsy.build_design_matrices([basis.design_info], grid)[0])
        return model.cate(pd.DataFrame(basis)).confint(at, joint=True, n_rep_boot=1000)

    return work


def causal_curve(n):
    from causal_curve import GPS_Regressor

    data, x = _columns("dose_normal", n)

    def work():
        model = GPS_Regressor()
        model.fit(data.a, x, data.y)
        return model.calculate_CDRC()

    return work


def dte_adj(n):
    from dte_adj import AdjustedDistributionEstimator
    from sklearn.linear_model import LogisticRegression

    data, x = _columns("l1_shift", n)
    places = np.quantile(data.y, np.linspace(0.05, 0.95, 50))

    def work():
        model = AdjustedDistributionEstimator(LogisticRegression())
        model.fit(x.to_numpy(), data.a.to_numpy(), data.y.to_numpy())
        return model.predict_dte(
            1, 0, places, variance_type="uniform", n_bootstrap=1000, display_progress=False
        )

    return work
