"""Overlap as the data themselves show it, whatever models a method goes on to fit.

These checks run once, when the study is built, so no refit or site repeats them. Fitted
propensities have their own check, in `models.overlap`.
"""
