"""One regression, of a number or of a class, by any working model, with its dependences."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pycausal._types import Floats, Ints, Model
from pycausal.inference.first_stage import Dependences, Parametric, Tracked
from pycausal.inference.influence import Product
from pycausal.inference.matrices import Matrix, gram, subset
from pycausal.models import glm, learners, log_link, predictors
from pycausal.models.crossfit import Learned, Task, cross_fit, judge_learner
from pycausal.models.facts import ModelFit, ModelUsed, Subject
from pycausal.models.kernel_error import KernelFit
from pycausal.models.probabilities import Probabilities
from pycausal.models.samples import Split, Training, indicators, splits
from pycausal.models.setup import ModelSetup
from pycausal.study.design import Design
from pycausal.study.log_links import has_log_link


@dataclass(frozen=True)
class Regression:
    """Fit on the rows of `design` that have a `share`, and predict at each of `queries`.

    With `folds`, each row is predicted from the other folds. A parametric model's error is that of
    its fit to all the rows, which is the same to first order. Each fit adds its coefficients, or
    its held-out scores, to `fits`.
    """

    model: Model
    design: Design
    queries: Sequence[Design]
    share: Floats
    folds: Ints | None
    setup: ModelSetup
    subject: Subject
    cluster: Ints | None
    fits: list[ModelFit] = field(default_factory=list)

    @cached_property
    def moments(self) -> Floats:
        """X'WX, which every response's least squares shares."""
        return gram(self.design.matrix, self.share)

    def used(self, classes: int = 0) -> ModelUsed:
        """The model, as it is fitted to a number or to this many classes."""
        return ModelUsed.of(self.model, self._link(classes), self.folds, self.fits)

    def numbers(self, response: Floats) -> list[Tracked]:
        """The predicted mean, at each query."""
        if has_log_link(self.model):
            whole = log_link.fit_design(self.model, self.design, response, self.share)
            self._report(whole.coefficients[None])
            return log_link.predictions(
                whole, self.model, self.design, response, self.share, self.queries, self._splits()
            )
        if learners.is_parametric(self.model):
            return self._least_squares(response)
        learned = self.learn(response[:, None], as_smoother=self._tracks_error)
        if not self._tracks_error:
            return [Tracked(values[:, 0]) for values in learned.predictions]
        pairs = zip(learned.predictions, self._error(learned, response[:, None]), strict=True)
        return [Tracked(values[:, 0], by_column[0]) for values, by_column in pairs]

    def classes(self, codes: Ints, count: int) -> list[Probabilities]:
        """The predicted chance of each class, at each query."""
        if learners.is_parametric(self.model):
            return self._maximum_likelihood(codes, count)
        learned = self.learn(codes, classes=count, as_smoother=self._tracks_error)
        if not self._tracks_error:
            return [Probabilities(values) for values in learned.predictions]
        errors = self._error(learned, indicators(codes, count))
        pairs = zip(learned.predictions, errors, strict=True)
        return [Probabilities(values, by_class=by_class) for values, by_class in pairs]

    def learn(self, response: Floats, classes: int = 0, as_smoother: bool = False) -> Learned:
        """Cross-fit a flexible model."""
        task = Task(
            model=self.model,
            training=self._training(response, classes),
            queries=[query.raw for query in self.queries],
            as_smoother=as_smoother,
        )
        learned = cross_fit(task, self.folds, self.setup.options)
        self.fits.extend(judge_learner(self.model, self.subject, learned.held_out))
        return learned

    def predictor(self, response: Floats, binary: bool) -> predictors.Predictor:
        """The model fitted to all its rows, with no folds, to predict rows that come later."""
        if not learners.is_parametric(self.model):
            return self._learned_predictor(response, binary)
        if has_log_link(self.model):
            fitted = log_link.fit_design(self.model, self.design, response, self.share)
            return predictors.LogLinear.of(self.design, fitted.coefficients)
        if binary:
            model = self._fit_classes(self.design.matrix, response.astype(np.intp), 2, self.share)
            return predictors.Linear.of(self.design, model.coefficients[0], self._link(2))
        coefficients, _ = glm.fit_linear(self.design.matrix, response, self.share)
        return predictors.Linear.of(self.design, coefficients, self._link(0))

    def _report(self, equations: Floats) -> None:
        """A propensity has an equation for each arm but the first, and else there is one."""
        subject, design = self.subject, self.design
        for arm, coefficients in zip(subject.arms, equations, strict=False):
            self.fits.append(
                ModelFit.linear(subject.role, arm, design.names, design.whitener, coefficients)
            )

    def _link(self, classes: int) -> str:
        if has_log_link(self.model):
            return str(self.model)
        if not classes:
            return "identity"
        if classes > 2:
            return "multinomial"
        if self._is_probit:
            return "probit"
        return "logit"

    @property
    def _is_probit(self) -> bool:
        return isinstance(self.model, str) and self.model == "probit"

    def _splits(self) -> list[Split]:
        if self.folds is None:
            return []
        return splits(self.folds, self.share > 0)

    def _least_squares(self, response: Floats) -> list[Tracked]:
        x = self.design.matrix
        coefficients, inverse = glm.fit_linear(x, response, self.share, self.moments)
        self._report(coefficients[None])
        fitted = x @ coefficients
        weighted_residual = response - fitted
        weighted_residual *= self.share
        stage = glm.linear_stage(x, weighted_residual, inverse)
        predictions = [
            fitted if query is self.design else query.matrix @ coefficients
            for query in self.queries
        ]
        for train, test in self._splits():
            held_out, _ = glm.fit_linear(subset(x, train), response[train], self.share[train])
            for query, values in zip(self.queries, predictions, strict=True):
                values[test] = query.take(test).matrix @ held_out
        return [
            Tracked(values, (Parametric(stage, slope=Product.of_matrix(query.matrix)),))
            for query, values in zip(self.queries, predictions, strict=True)
        ]

    def _fit_classes(self, x: Matrix, codes: Ints, count: int, share: Floats) -> glm.ClassModel:
        return glm.fit_classes(x, codes, count, share, self._is_probit)

    def _maximum_likelihood(self, codes: Ints, count: int) -> list[Probabilities]:
        x = self.design.matrix
        model = self._fit_classes(x, codes, count, self.share)
        self._report(model.coefficients)
        fitted = model.predict(x)
        stage = model.stage(x, codes, self.share, fitted)
        predictions = [
            fitted if query is self.design else model.predict(query.matrix)
            for query in self.queries
        ]
        for train, test in self._splits():
            held_out = self._fit_classes(subset(x, train), codes[train], count, self.share[train])
            for query, values in zip(self.queries, predictions, strict=True):
                values[test] = held_out.predict(query.take(test).matrix)
        return [
            Probabilities(values, parametric=(model, stage, query.matrix))
            for query, values in zip(self.queries, predictions, strict=True)
        ]

    def _training(self, response: Floats, classes: int) -> Training:
        return Training(
            x=self.design.raw,
            names=self.design.names,
            response=response,
            weight=self.share,
            classes=classes,
            cluster=self.cluster,
        )

    def _learned_predictor(self, response: Floats, binary: bool) -> predictors.Predictor:
        if binary:
            training = self._training(response.astype(np.intp), classes=2)
        else:
            training = self._training(response[:, None], classes=0)
        seed = int(self.setup.options.rng("learners").integers(2**31))
        with learners.side_by_side():
            training = training.take(np.flatnonzero(self.share))
            learner = learners.fit_learner(self.model, training, seed)
        return predictors.from_learner(learner, self.model, self.design)

    @property
    def _tracks_error(self) -> bool:
        return self.setup.track_kernel_error and learners.is_kernel(self.model)

    def _error(self, learned: Learned, response: Floats) -> list[tuple[Dependences, ...]]:
        estimator = None
        if learned.learner is not None and not isinstance(learned.learner.estimator, list):
            estimator = learned.learner.estimator
        fit = KernelFit(
            design=self.design,
            share=self.share,
            queries=self.queries,
            smoothers=learned.smoothers,
            estimator=estimator,
        )
        return fit.dependences(response)
