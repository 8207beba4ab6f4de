"""The named learners: a generalised linear model, refined only as far as held-out rows support.

Trees fit a sum of many small linear effects badly, and a doubly robust estimate inherits the
product of two such errors. So each learner starts from the regression (`linear`), fits what that
leaves (`splines`, `trees`), and keeps a correction by how well it predicts held-out rows (`named`).
"""
