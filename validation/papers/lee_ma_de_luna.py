"""Lee, Ma and de Luna, "Covariate balancing for causal inference on categorical and continuous
treatments".

The paper names a scenario by the model that is right. Here it is named by the one that is wrong.
"""

from typing import NamedTuple

REPLICATES = 1000
SCENARIOS = ("both right", "basis wrong", "propensity wrong", "both wrong")


class Contrast(NamedTuple):
    bias: float
    mse: float
    coverage: float


# Tables 1 to 3, the first contrast: by estimator, scenario and n.
FOUR_ARMS = {
    ("balancing", "both right", 500): Contrast(0.316, 6.9566, 0.952),
    ("balancing", "both right", 1000): Contrast(0.1233, 3.672, 0.938),
    ("balancing", "both right", 2000): Contrast(0.0147, 1.6826, 0.949),
    ("balancing", "basis wrong", 500): Contrast(1.3666, 57.1567, 0.911),
    ("balancing", "basis wrong", 1000): Contrast(0.3756, 26.6518, 0.916),
    ("balancing", "basis wrong", 2000): Contrast(0.1837, 12.9007, 0.931),
    ("balancing", "propensity wrong", 500): Contrast(2.1145, 16.5182, 0.955),
    ("balancing", "propensity wrong", 1000): Contrast(1.2285, 6.4397, 0.936),
    ("balancing", "propensity wrong", 2000): Contrast(0.7568, 2.5987, 0.945),
    ("balancing", "both wrong", 500): Contrast(3.2163, 72.603, 0.915),
    ("balancing", "both wrong", 1000): Contrast(1.4565, 31.3788, 0.908),
    ("balancing", "both wrong", 2000): Contrast(0.9441, 14.3704, 0.919),
    ("ML-IPW", "both right", 500): Contrast(0.0842, 274.1668, 0.965),
    ("ML-IPW", "both right", 1000): Contrast(0.0974, 132.5634, 0.954),
    ("ML-IPW", "both right", 2000): Contrast(-0.0998, 51.6464, 0.946),
    ("DR", "both right", 500): Contrast(0.04, 5.533, 0.962),
    ("DR", "both right", 1000): Contrast(0.048, 3.056, 0.947),
    ("DR", "both right", 2000): Contrast(-0.006, 1.459, 0.962),
}

# Tables 4 (binary) and 5 (normal): by outcome and n, then by estimator and smoother. Each pair is
# the integrated bias and RMSE, times 100, in one of SCENARIOS. A weighting estimator has no basis,
# and the paper lists it under the two scenarios where the basis is wrong. IPW and DR are those of
# Kennedy, Ma, McHugh and Small, whose smoother the paper does not name.
DOSES = {
    ("binary", 500): {
        ("IPW", "linear, OSCV"): [None, (3.33, 4.95), None, (3.0, 4.81)],
        ("DR", "linear, OSCV"): [(1.09, 3.31), (2.05, 3.75), (1.07, 3.31), (2.55, 4.02)],
        ("ML-IPW", "constant, CV"): [None, (0.52, 4.52), None, (1.21, 4.4)],
        ("ML-IPW", "constant, OSCV"): [None, (0.39, 4.23), None, (1.49, 4.42)],
        ("ML-IPW", "linear, OSCV"): [None, (0.4, 4.08), None, (1.99, 4.45)],
        ("CB-IPW", "constant, CV"): [(0.38, 4.24), (0.26, 4.32), (1.15, 4.18), (1.23, 4.25)],
        ("CB-IPW", "constant, OSCV"): [(0.28, 4.05), (0.31, 4.18), (1.41, 4.26), (1.52, 4.35)],
        ("CB-IPW", "linear, OSCV"): [(0.69, 3.91), (0.82, 4.09), (1.86, 4.22), (1.99, 4.34)],
    },
    ("binary", 1000): {
        ("IPW", "linear, OSCV"): [None, (3.15, 4.11), None, (2.8, 3.91)],
        ("DR", "linear, OSCV"): [(0.97, 2.6), (1.88, 3.16), (0.94, 2.37), (2.36, 3.28)],
        ("ML-IPW", "constant, CV"): [None, (0.39, 3.26), None, (1.32, 3.3)],
        ("ML-IPW", "constant, OSCV"): [None, (0.46, 2.88), None, (1.42, 3.23)],
        ("ML-IPW", "linear, OSCV"): [None, (0.48, 2.8), None, (1.96, 3.41)],
        ("CB-IPW", "constant, CV"): [(0.27, 3.08), (0.2, 3.15), (1.27, 3.13), (1.34, 3.19)],
        ("CB-IPW", "constant, OSCV"): [(0.29, 2.78), (0.2, 2.89), (1.37, 3.08), (1.46, 3.17)],
        ("CB-IPW", "linear, OSCV"): [(0.68, 2.72), (0.69, 2.88), (1.85, 3.2), (1.97, 3.32)],
    },
    ("binary", 2000): {
        ("IPW", "linear, OSCV"): [None, (3.02, 3.62), None, (2.65, 3.44)],
        ("DR", "linear, OSCV"): [(0.79, 1.83), (1.76, 2.58), (0.78, 1.81), (2.37, 3.82)],
        ("ML-IPW", "constant, CV"): [None, (0.33, 2.44), None, (1.45, 2.76)],
        ("ML-IPW", "constant, OSCV"): [None, (0.56, 2.09), None, (1.41, 2.57)],
        ("ML-IPW", "linear, OSCV"): [None, (0.54, 1.97), None, (2.0, 2.89)],
        ("CB-IPW", "constant, CV"): [(0.22, 2.3), (0.19, 2.43), (1.41, 2.59), (1.47, 2.66)],
        ("CB-IPW", "constant, OSCV"): [(0.39, 1.95), (0.26, 2.12), (1.36, 2.39), (1.44, 2.49)],
        ("CB-IPW", "linear, OSCV"): [(0.66, 1.91), (0.7, 2.15), (1.91, 2.68), (2.0, 2.81)],
    },
    ("normal", 500): {
        ("IPW", "linear, OSCV"): [None, (3.02, 5.31), None, (2.58, 4.02)],
        ("DR", "linear, OSCV"): [(0.58, 2.6), (0.72, 2.69), (0.64, 2.55), (0.9, 2.64)],
        ("ML-IPW", "constant, CV"): [None, (0.26, 3.55), None, (0.28, 3.55)],
        ("ML-IPW", "constant, OSCV"): [None, (0.07, 3.64), None, (0.55, 3.74)],
        ("ML-IPW", "linear, OSCV"): [None, (0.18, 3.36), None, (0.68, 3.44)],
        ("CB-IPW", "constant, CV"): [(0.23, 3.29), (0.17, 3.34), (0.27, 3.21), (0.29, 3.28)],
        ("CB-IPW", "constant, OSCV"): [(0.12, 3.55), (0.21, 3.58), (0.53, 3.56), (0.56, 3.58)],
        ("CB-IPW", "linear, OSCV"): [(0.25, 3.23), (0.33, 3.27), (0.65, 3.26), (0.68, 3.3)],
    },
    ("normal", 1000): {
        ("IPW", "linear, OSCV"): [None, (2.96, 4.82), None, (2.55, 3.33)],
        ("DR", "linear, OSCV"): [(0.44, 1.92), (0.62, 1.97), (0.48, 1.85), (0.78, 1.98)],
        ("ML-IPW", "constant, CV"): [None, (0.29, 2.55), None, (0.27, 2.52)],
        ("ML-IPW", "constant, OSCV"): [None, (0.1, 2.52), None, (0.46, 2.61)],
        ("ML-IPW", "linear, OSCV"): [None, (0.07, 2.31), None, (0.58, 2.43)],
        ("CB-IPW", "constant, CV"): [(0.23, 2.34), (0.19, 2.39), (0.26, 2.28), (0.26, 2.32)],
        ("CB-IPW", "constant, OSCV"): [(0.04, 2.43), (0.05, 2.46), (0.44, 2.46), (0.44, 2.48)],
        ("CB-IPW", "linear, OSCV"): [(0.15, 2.21), (0.16, 2.27), (0.56, 2.27), (0.56, 2.31)],
    },
    ("normal", 2000): {
        ("IPW", "linear, OSCV"): [None, (2.93, 3.44), None, (2.43, 2.97)],
        ("DR", "linear, OSCV"): [(0.41, 1.45), (0.6, 1.55), (0.43, 1.4), (0.75, 1.57)],
        ("ML-IPW", "constant, CV"): [None, (0.22, 1.84), None, (0.32, 1.84)],
        ("ML-IPW", "constant, OSCV"): [None, (0.12, 1.79), None, (0.42, 1.85)],
        ("ML-IPW", "linear, OSCV"): [None, (0.09, 1.7), None, (0.57, 1.8)],
        ("CB-IPW", "constant, CV"): [(0.18, 1.72), (0.15, 1.74), (0.29, 1.66), (0.29, 1.67)],
        ("CB-IPW", "constant, OSCV"): [(0.08, 1.72), (0.06, 1.76), (0.4, 1.74), (0.4, 1.76)],
        ("CB-IPW", "linear, OSCV"): [(0.14, 1.61), (0.14, 1.65), (0.54, 1.68), (0.55, 1.71)],
    },
}
