"""L1 distances between counterfactual distributions.

Kim, Kim and Kennedy, "Causal effects based on distributional distances". `analysis` runs a fit, in
these steps:

1. `space` decides which outcome values are point masses, and how the others are smoothed.
2. `model` gets the weights from the adjustment, and `conditional` fits any outcome model.
3. `grid` lays a fine lattice over the outcome, and picks coarser nodes for the errors.
4. `density` computes each arm's density (equation 5), and `influence` its error.
5. `distance` integrates the gap between two arms (equation 6), and gives its interval and test.
   With sites, `sites` does so in each, and averages.
6. `bands` and `regions` say where the arms differ. `kept` is what a result needs for its plots.
"""
