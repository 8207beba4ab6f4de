"""Folds, and out-of-fold predictions from a flexible model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._errors import DataError
from pycausal._options import ModelOptions
from pycausal._types import Floats, Ints, Model
from pycausal.inference.first_stage import Smoother
from pycausal.inference.parallel import run_tasks
from pycausal.models import learners
from pycausal.models.facts import ModelFit, Subject
from pycausal.models.held_out import HeldOut, regression_errors, squared_errors
from pycausal.models.samples import Split, Training, splits
from pycausal.models.setup import ModelSetup
from pycausal.study.study import Study

_DEFAULT_FOLDS = 5


def assign_folds(study: Study, setup: ModelSetup, model: Model) -> Ints | None:
    """Each row's fold, or None for no cross-fitting."""
    if study.folds is not None:
        folds = _users_folds(study, setup.options)
    else:
        count = _fold_count(setup, model)
        if count == 1:
            return None
        folds = _random_folds(study, count, setup.options.rng("folds"))
    if folds.max() == 0:
        return None
    _check_arms(study, folds)
    return folds


def _fold_count(setup: ModelSetup, model: Model) -> int:
    if setup.options.folds is not None:
        return int(setup.options.folds)
    if setup.cross_fit_learners and not learners.is_parametric(model):
        return _DEFAULT_FOLDS
    return 1


def _users_folds(study: Study, options: ModelOptions) -> Ints:
    folds = np.unique(np.asarray(study.folds), return_inverse=True)[1]
    if study.cluster is not None:
        pairs = np.unique(study.cluster * (folds.max() + 1) + folds)
        if len(pairs) > study.cluster.max() + 1:
            raise DataError(f"folds={options.folds!r} splits a cluster. Keep each one in one fold.")
    return folds


def _random_folds(study: Study, count: int, rng: np.random.Generator) -> Ints:
    """Deal the rows, or whole clusters, to the folds in turn, one arm after another."""
    unit = study.cluster
    if unit is None:
        unit = np.arange(study.n)
    sizes = np.bincount(unit)
    if count > len(sizes):
        raise DataError(f"{count} folds need {count} rows or clusters. Use fewer folds.")
    arm_rank = np.zeros(len(sizes))
    if study.arms:
        # Arms are ranked by their first row, so that their labels do not change the folds.
        first_row = np.unique(study.treatment, return_index=True)[1]
        arm_rank = np.bincount(unit, first_row[study.treatment]) / sizes
    order = np.lexsort((rng.random(len(sizes)), arm_rank))
    return np.asarray((np.argsort(order) % count)[unit])


def _check_arms(study: Study, folds: Ints) -> None:
    """Whichever fold is held out, each arm must have rows left to fit on."""
    count = int(folds.max()) + 1
    for arm in range(len(study.arms)):
        held = np.bincount(folds[study.treatment == arm], minlength=count)
        if held.sum() < count or held.sum() - held.max() < 2:
            raise DataError(
                f"{study.arms.describe(arm)} has {held.sum()} rows, {held.max()} of them in one "
                f"fold: too few for {count} folds. Use fewer folds, or a parametric model."
            )


@dataclass(frozen=True)
class _Folded:
    """The folds' smoothers as one n-by-n smoother. A part is (train, test, smoother)."""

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
    """Learn from the training rows that have weight, and predict at each of `queries`.

    A query is a matrix like the training `x`, or a function that makes one for given rows.
    """

    model: Model
    training: Training
    queries: Sequence[Floats | Callable[[Ints], Floats]]
    as_smoother: bool = False


@dataclass(frozen=True)
class Learned:
    """One entry per query. `learner` is kept only without folds, and `held_out` only with them."""

    predictions: list[Floats]
    smoothers: list[Smoother]
    learner: learners.Learner | None
    held_out: HeldOut | None


@dataclass(frozen=True)
class _Fold:
    """`errors` has rows for the learner's squared errors, the regression's, and their weights."""

    predictions: list[Floats]
    smoothers: list[Smoother]
    learner: learners.Learner | None
    errors: Floats


@dataclass(frozen=True)
class _Job:
    task: Task
    splits: list[Split]
    seeds: Ints


def cross_fit(task: Task, folds: Ints | None, options: ModelOptions) -> Learned:
    """Predict each row from a model that was fitted without its fold."""
    parts = splits(folds, task.training.weight > 0)
    seeds = options.stream("learners").generate_state(len(parts)) >> 1  # below 2^31
    job = _Job(task, parts, seeds)
    if folds is None:
        by_fold = [_one_fold(job, 0)]
    else:
        by_fold = run_tasks(_one_fold, job, len(parts), "Folds", threads=True)

    row_order = np.argsort(np.concatenate([split.test for split in parts]))
    predictions: list[Floats] = []
    smoothers: list[Smoother] = []
    for query in range(len(task.queries)):
        predictions.append(np.vstack([fold.predictions[query] for fold in by_fold])[row_order])
        if task.as_smoother:
            pairs = zip(parts, by_fold, strict=True)
            smoothers.append(
                _Folded([(split.train, split.test, fold.smoothers[query]) for split, fold in pairs])
            )
    held_out = None
    if folds is not None:
        of_learner, of_regression, weight = np.hstack([fold.errors for fold in by_fold])
        held_out = HeldOut.of(of_learner, of_regression, weight)
    return Learned(predictions, smoothers, by_fold[0].learner, held_out)


def judge_learner(model: Model, subject: Subject, held_out: HeldOut | None) -> list[ModelFit]:
    """Warn of a learner that does worse than a regression, and report both scores."""
    if held_out is None:
        return []
    held_out.warn_if_worse(f"The {subject.role} model{subject.where}, {learners.describe(model)},")
    arm = subject.arms[0] if subject.where else None
    terms = ("held-out error", "a regression's held-out error")
    return [ModelFit(subject.role, arm, terms, (held_out.learner, held_out.regression))]


def _one_fold(job: _Job, fold: int) -> _Fold:
    task, split = job.task, job.splits[fold]
    training = task.training.take(split.train)
    predictions, smoothers = [], []
    with learners.side_by_side():
        learner = learners.fit_learner(task.model, training, int(job.seeds[fold]), task.as_smoother)
        for query in task.queries:
            at = query(split.test) if callable(query) else query[split.test]
            predictions.append(learner.predict(at))
            if task.as_smoother:
                smoothers.append(learner.smoother(at, training.x, training.weight))
        if len(job.splits) == 1:
            return _Fold(predictions, smoothers, learner, errors=np.empty((3, 0)))
        is_scored = task.training.weight[split.test] > 0
        test = task.training.take(split.test[is_scored])
        if not is_scored.any():
            return _Fold(predictions, smoothers, learner=None, errors=np.empty((3, 0)))
        if task.queries[0] is task.training.x:
            predicted = predictions[0][is_scored]
        else:
            predicted = learner.predict(test.x)
    errors = [squared_errors(predicted, test), regression_errors(training, test), test.weight]
    return _Fold(predictions, smoothers, learner=None, errors=np.array(errors))
