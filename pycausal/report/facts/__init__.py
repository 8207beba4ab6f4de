"""The labelled lines at the head of a report. Each module registers the words for some facts."""

from pycausal.report.facts import balancing, estimands, inference, missing, smoothing  # noqa: F401
from pycausal.report.facts.detectors import when
from pycausal.report.facts.line import Line, Worded, word
from pycausal.report.facts.models import model_name

__all__ = ["Line", "Worded", "model_name", "when", "word"]
