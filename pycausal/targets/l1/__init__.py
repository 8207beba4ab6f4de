"""L1 distances between counterfactual distributions.

Kim, Kim and Kennedy, "Causal effects based on distributional distances". `space` decides what is
smoothed and how, `model` fits the working models, `density` turns them into densities with
influence functions, and `distance` draws the inference.
"""
