"""Folds, and out-of-fold predictions from a flexible model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pycausal._errors import DataError
from pycausal._options import Options
from pycausal._types import Floats, Ints, Mask
from pycausal.inference.first_stage import Smoother
from pycausal.inference.parallel import run_tasks
from pycausal.models import learners
from pycausal.study.study import Study

_DEFAULT_FOLDS = 5


def assign_folds(study: Study, options: Options, model: Any) -> Ints | None:
    """Each row's fold, or None for no cross-fitting. Folds are even by arm and whole by cluster."""
    single = learners.is_parametric(model) or options.adjustment == "or"
    count = options.folds or (1 if single else _DEFAULT_FOLDS)
    if study.folds is not None:
        folds = np.unique(study.folds, return_inverse=True)[1]
        count = int(folds.max()) + 1
        if study.cluster is not None and len(np.unique(study.cluster * count + folds)) > (
            study.cluster.max() + 1
        ):
            raise DataError(f"folds={options.folds!r} splits a cluster. Keep each one in one fold.")
    elif count > 1:
        unit = np.arange(study.n) if study.cluster is None else study.cluster
        sizes = np.bincount(unit)
        if count > len(sizes):
            raise DataError(f"{count} folds need {count} rows or clusters. Use fewer folds.")
        strata = np.zeros(len(sizes))
        if study.arms:
            # Arms are ranked by their first row, so that their labels do not change the folds.
            first = np.unique(study.treatment, return_index=True)[1]
            strata = np.bincount(unit, first[study.treatment]) / sizes
        order = np.lexsort((options.rng("folds").random(len(sizes)), strata))
        folds = (np.argsort(order) % count)[unit]
    if count == 1:
        return None
    for arm in range(len(study.arms)):
        held = np.bincount(folds[study.treatment == arm], minlength=count)
        if held.sum() < count or held.sum() - held.max() < 2:
            raise DataError(
                f"{study.arms.describe(arm)} has {held.sum()} rows, {held.max()} of them in one "
                f"fold: too few for {count} folds. Use fewer folds, or a parametric model."
            )
    return np.asarray(folds)


def splits(folds: Ints | None, included: Mask) -> list[tuple[Ints, Ints]]:
    """The rows to fit on and the rows to predict, for each fold."""
    if folds is None:
        return [(np.flatnonzero(included), np.arange(len(included)))]
    pairs = [
        (np.flatnonzero(included & (folds != fold)), np.flatnonzero(folds == fold))
        for fold in range(folds.max() + 1)
    ]
    if not all(len(train) for train, _ in pairs):
        raise DataError("One fold holds all the rows that a model needs. Use other folds.")
    return pairs


def describe_folds(folds: Ints | None) -> str:
    return "" if folds is None else f", {folds.max() + 1} folds"


@dataclass(frozen=True)
class _Folded:
    """The folds' smoothers as one n-by-n smoother."""

    parts: Sequence[tuple[Ints, Ints, Smoother]]

    def apply(self, values: Floats) -> Floats:
        fitted = np.zeros(values.shape)
        for train, test, smoother in self.parts:
            fitted[test] = smoother.apply(values[train])
        return fitted

    def transpose(self, values: Floats) -> Floats:
        total = np.zeros(values.shape)
        for train, test, smoother in self.parts:
            total[train] += smoother.transpose(values[test])
        return total


@dataclass(frozen=True)
class Task:
    """Learn `response` from `x` on the rows with weight, and predict at each of `queries`.

    A query is a matrix like x, or a function that makes one for given rows.
    """

    model: Any
    x: Floats
    names: tuple[str, ...]
    response: Floats
    weight: Floats
    classes: int
    queries: Sequence[Floats | Callable[[Ints], Floats]]
    as_smoother: bool = False


@dataclass(frozen=True)
class Learned:
    """One entry per query. `learner` is kept only where there is no cross-fitting."""

    predictions: list[Floats]
    smoothers: list[Smoother]
    learner: learners.Learner | None


def cross_fit(task: Task, folds: Ints | None, options: Options) -> Learned:
    pairs = splits(folds, task.weight > 0)
    seeds = options.stream("learners").generate_state(len(pairs)) >> 1
    if folds is None:
        results = [_one_fold((task, pairs, seeds), 0)]
    else:
        results = run_tasks(_one_fold, (task, pairs, seeds), len(pairs), "Folds", threads=True)
    back = np.argsort(np.concatenate([test for _, test in pairs]))
    predictions = [
        np.vstack([result.predictions[query] for result in results])[back]
        for query in range(len(task.queries))
    ]
    smoothers: list[Smoother] = [
        _Folded([(*pair, one.smoothers[query]) for pair, one in zip(pairs, results, strict=True)])
        for query in range(len(task.queries) * task.as_smoother)
    ]
    return Learned(predictions, smoothers, results[0].learner)


def _one_fold(payload: tuple[Task, list[tuple[Ints, Ints]], Ints], fold: int) -> Learned:
    task, pairs, seeds = payload
    train, test = pairs[fold]
    x, weight = task.x[train], task.weight[train]
    predictions, smoothers = [], []
    with learners.serial_openmp():
        learner = learners.fit_learner(
            task.model, x, task.names, task.response[train], weight, task.classes, int(seeds[fold])
        )
        for query in task.queries:
            at = query(test) if callable(query) else query[test]
            predictions.append(learner.predict(at))
            if task.as_smoother:
                smoothers.append(learner.smoother(at, x, weight))
    return Learned(predictions, smoothers, learner if len(pairs) == 1 else None)
