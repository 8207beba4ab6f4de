"""Balancing moments and their exact derivatives, with no n-by-moments array.

Equation numbers are those of Lee, Ma and de Luna. For arms, the propensity is a multinomial
logit with coefficients 0 for the first arm. A row's weight is 1 / p[own arm], or
p[focal] / p[own arm] when focal >= 0, and its moments are (1(A = k) weight - target) * basis,
with target 1, or 1(A = focal).

Throughout, p is the number of columns of the propensity's design, and q that of the basis.
Exponents are capped at 100, so that a wild trial step gives a huge weight and not infinity.
"""

import numpy as np

from libc.math cimport exp, fabs


cdef class Arms:
    """The data of a balancing problem. `share` holds sampling weights that sum to 1."""

    cdef const double[:, ::1] design
    cdef const double[:, ::1] basis
    cdef const Py_ssize_t[::1] arm
    cdef const double[::1] share
    cdef Py_ssize_t arms, focal

    def __init__(self, design, basis, arm, share, arms, focal):
        if not len(design) == len(basis) == len(arm) == len(share):
            raise ValueError("the arrays differ in length")
        if arm.min() < 0 or arm.max() >= arms or focal >= arms:
            raise IndexError("an arm is out of range")
        self.design, self.basis, self.arm, self.share = design, basis, arm, share
        self.arms, self.focal = arms, focal

    cdef check(self, const double[:, ::1] beta):
        if beta.shape[0] != self.arms - 1 or beta.shape[1] != self.design.shape[1]:
            raise ValueError("beta has the wrong shape")

    cdef inline double weigh(
        self, Py_ssize_t i, const double[:, ::1] beta, double *slope
    ) noexcept nogil:
        """Return row i's weight; set slope[k] to d log(weight) / d (linear predictor k)."""
        cdef Py_ssize_t k, j, own = self.arm[i]
        cdef double weight, own_index, total = 0
        # slope first holds the linear predictors, then the derivatives of the log numerator.
        slope[0] = 0
        for k in range(1, self.arms):
            slope[k] = 0
            for j in range(beta.shape[1]):
                slope[k] += beta[k - 1, j] * self.design[i, j]
        own_index = slope[own]
        if self.focal >= 0:
            weight = exp(min(slope[self.focal] - own_index, 100))
            for k in range(self.arms):
                slope[k] = k == self.focal
        else:
            for k in range(self.arms):
                slope[k] = 1 if k == own else exp(min(slope[k] - own_index, 100))
                total += slope[k]
            for k in range(self.arms):
                slope[k] /= total
            weight = total
        slope[own] -= 1
        return weight

    cdef inline double target(self, Py_ssize_t i) noexcept nogil:
        """Return 1 if row i is in the population that the arms must match, and 0 if not."""
        return self.focal < 0 or self.arm[i] == self.focal

    def moments(self, const double[:, ::1] beta):
        """Return the mean moments of equation 5 and their Jacobian, from one pass."""
        self.check(beta)
        cdef Py_ssize_t i, k, j, b, own, p = beta.shape[1], q = self.basis.shape[1]
        sums, wanted = np.zeros((self.arms, q)), np.zeros(q)
        derivative = np.zeros((self.arms, q, (self.arms - 1) * p))
        cdef double[:, ::1] moment = sums
        cdef double[:, :, ::1] jacobian = derivative
        cdef double[::1] population = wanted, slope = np.empty(self.arms)
        cdef double[::1] change = np.empty((self.arms - 1) * p)
        cdef double weight, part
        with nogil:
            for i in range(self.arm.shape[0]):
                own = self.arm[i]
                weight = self.share[i] * self.weigh(i, beta, &slope[0])
                for k in range(1, self.arms):
                    for j in range(p):
                        change[(k - 1) * p + j] = slope[k] * self.design[i, j]
                for b in range(q):
                    part = weight * self.basis[i, b]
                    moment[own, b] += part
                    population[b] += self.share[i] * self.target(i) * self.basis[i, b]
                    for j in range(change.shape[0]):
                        jacobian[own, b, j] += part * change[j]
        return (sums - wanted).ravel(), derivative.reshape(self.arms * q, -1)

    def second_moments(self, const double[:, ::1] beta):
        """Return the mean moments and the mean of their outer products, from one pass."""
        self.check(beta)
        cdef Py_ssize_t i, b, c, own, q = self.basis.shape[1]
        sums, wanted = np.zeros((self.arms, q)), np.zeros(q)
        products = np.zeros((3, self.arms, q, q))
        cdef double[:, ::1] moment = sums
        cdef double[:, :, :, ::1] outer = products
        cdef double[::1] population = wanted, slope = np.empty(self.arms)
        cdef double weight, target, part
        with nogil:
            for i in range(self.arm.shape[0]):
                own, target = self.arm[i], self.target(i)
                weight = self.weigh(i, beta, &slope[0])
                for b in range(q):
                    moment[own, b] += self.share[i] * weight * self.basis[i, b]
                    population[b] += self.share[i] * target * self.basis[i, b]
                    for c in range(b + 1):
                        part = self.share[i] * self.basis[i, b] * self.basis[i, c]
                        outer[0, own, b, c] += part * target
                        outer[1, own, b, c] += part * target * weight
                        outer[2, own, b, c] += part * weight * weight
        # The block of arms k and l is the mean of (1(A = k) w - t) (1(A = l) w - t) basis basis',
        # for weight w and target t = t^2. `outer` holds the lower triangles of its terms in t,
        # t w and w^2, by arm.
        plain, linear, square = products + np.tril(products, -1).swapaxes(2, 3)
        blocks = plain.sum(axis=0) - linear[:, None] - linear[None, :]
        blocks[np.arange(self.arms), np.arange(self.arms)] += square
        return (sums - wanted).ravel(), blocks.swapaxes(1, 2).reshape(self.arms * q, -1)

    def updated_gradient(self, const double[:, ::1] beta, const double[:, ::1] solved):
        """Return the gradient of equation 6, given solved = V^-1 (mean moments), by arm.

        It is the mean of 2 (1 - solved'f) solved' df/dbeta, where f is a row's moments.
        """
        self.check(beta)
        cdef Py_ssize_t i, k, j, b, p = beta.shape[1], q = self.basis.shape[1]
        if solved.shape[0] != self.arms or solved.shape[1] != q:
            raise ValueError("solved has the wrong shape")
        result = np.zeros((self.arms - 1, p))
        cdef double[:, ::1] gradient = result
        cdef double[::1] pooled = np.sum(solved, axis=0), slope = np.empty(self.arms)
        cdef double weight, own, every, part
        with nogil:
            for i in range(self.arm.shape[0]):
                weight = self.weigh(i, beta, &slope[0])
                own = every = 0
                for b in range(q):
                    own += solved[self.arm[i], b] * self.basis[i, b]
                    every += pooled[b] * self.basis[i, b]
                # solved'f is weight * own - target * every.
                part = 2 * self.share[i] * weight * own
                part *= 1 - weight * own + self.target(i) * every
                for k in range(1, self.arms):
                    for j in range(p):
                        gradient[k - 1, j] += part * slope[k] * self.design[i, j]
        return result.ravel()


def dose_moments(
    const double[::1] dose,
    const double[::1] share,
    const double[:, ::1] design,
    const double[:, ::1] basis,
    const double[:, :, ::1] family,
    const double[::1] knot,
    const double[:, ::1] statistic,
    double half_width,
):
    """Return the sums of share K(dose - knot) basis / density at each knot, and their Jacobian.

    These are the terms of equation 11 that depend on the model; K is Epanechnikov's kernel.
    statistic[j] holds (1, T1, T2, log base measure) at knot j. For row i, its first three dotted
    with family[i, 0] give the log density less the base measure; with family[i, 1] and
    family[i, 2], its derivatives in the linear predictor and in the log dispersion.
    """
    cdef Py_ssize_t i, j, b, c, n = dose.shape[0], p = design.shape[1], q = basis.shape[1]
    if not (
        n == share.shape[0] == design.shape[0] == basis.shape[0] == family.shape[0]
        and family.shape[1] == family.shape[2] == 3
        and statistic.shape[0] == knot.shape[0]
        and statistic.shape[1] == 4
    ):
        raise ValueError("the arguments do not agree")
    sums, derivative = np.zeros((knot.shape[0], q)), np.zeros((knot.shape[0], q, p + 1))
    cdef double[:, ::1] moment = sums
    cdef double[:, :, ::1] jacobian = derivative
    cdef double[3] form
    cdef double u, weight, part
    with nogil:
        for i in range(n):
            for j in range(knot.shape[0]):
                u = (dose[i] - knot[j]) / half_width
                if fabs(u) >= 1:
                    continue
                # form: the log density less the base measure, then its two derivatives.
                for c in range(3):
                    form[c] = 0
                    for b in range(3):
                        form[c] += family[i, c, b] * statistic[j, b]
                weight = share[i] * 0.75 * (1 - u * u) / half_width
                weight *= exp(min(-form[0] - statistic[j, 3], 100))
                for b in range(q):
                    part = weight * basis[i, b]
                    moment[j, b] += part
                    for c in range(p):
                        jacobian[j, b, c] -= part * form[1] * design[i, c]
                    jacobian[j, b, p] -= part * form[2]
    return sums, derivative
