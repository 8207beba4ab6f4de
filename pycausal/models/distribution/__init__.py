"""A model of the outcome's whole distribution, given the covariates.

Any function of the outcome, such as a kernel or an indicator, is regressed on the same terms: the
covariates, and curves in a few scores. The scores say where a row's outcome lies, how widely it
varies, and how likely it is to be a point mass. So the model is right whenever the covariates act
through those scores, whatever the distribution's shape. It only reweights outcomes that were
observed, and so puts no probability where the outcome cannot be.

1. `scores` fits the scores.
2. `terms` makes curves of them, and chooses how many by the Brier score.
3. `regression` fits the weighted regression, and gives the weights that it amounts to.
"""
