"""Chooses mu by cross-validation."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter

from dfwlearn.base.metrics import RowMetric
from dfwlearn.choice.grid import Scored, best_index, search_grid, warn_if_at_an_end
from dfwlearn.engine.partition import Source, check_lengths, is_lazy
from dfwlearn.engine.sparse_input import checked_sparse
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.summary import DataSummary, Fold
from dfwlearn.inputs import read
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.automatic import automatic_radius
from dfwlearn.models.linear.base import TraceNormLinearModel
from dfwlearn.models.linear.cv.fold_data import FoldData
from dfwlearn.models.linear.cv.fold_fits import FoldFits
from dfwlearn.models.linear.cv.folds import counted_folds, listed_folds
from dfwlearn.models.linear.cv.held_out import HeldOut, held_out_scores
from dfwlearn.models.linear.cv.metadata import Routed, make_router, route
from dfwlearn.models.linear.cv.scorers import fold_scorer, names_no_label, takes_weights
from dfwlearn.models.linear.fit import finish, load_and_summarise

_DEFAULT_FOLDS = 5  # scikit-learn's


def _metadata_sources(routed: Routed) -> list[Source]:
    """Return the lazy or indexed metadata as sources, so that it is computed together with X."""
    named = {"splitter": routed.splitter, "scorer": routed.scorer}
    return [
        replace(read.source(f"{name} (for the {consumer})", value, np.asarray), to_driver=True)
        for consumer, values in named.items()
        for name, value in values.items()
        if is_lazy(value) or hasattr(value, "iloc")
    ]


def _take_collected(routed: Routed, collected: dict[str, Any], n_rows: int) -> None:
    """Replace the lazy metadata with what the engine has collected."""
    for consumer, values in {"splitter": routed.splitter, "scorer": routed.scorer}.items():
        for name in [name for name, value in values.items() if is_lazy(value)]:
            values[name] = collected[f"{name} (for the {consumer})"]
            check_lengths({"X": n_rows, name: len(values[name])})


def _is_scikit_learns(splitter: Any) -> bool:
    return type(splitter).__module__.startswith("sklearn.")


def _reads_data(splitter: Any) -> bool:
    """Return whether a splitter may look at X or y; most of scikit-learn's only count rows."""
    return not _is_scikit_learns(splitter) or "Stratified" in type(splitter).__name__


class CrossValidationMixin(TraceNormLinearModel):
    """Replaces `mu` with `mus`, `cv` and `scoring`."""

    mus_: Array
    cv_scores_: Array

    # The groups are for the splitter, which asks for them itself.
    __metadata_request__fit: ClassVar = {"groups": False}

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how `fit` passes metadata on to `cv` and `scoring`.

        Returns
        -------
        MetadataRouter
            The routing information, as scikit-learn's meta-estimators give it.
        """
        return make_router(self)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Score every radius on every fold, then fit all the rows at the best.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,) or (n_samples, n_outputs)
            The targets.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights, for fitting and for scoring.
        groups : array-like or Dask collection of shape (n_samples,), default=None
            The group of each row, for a `cv` such as GroupKFold.
        **params : dict
            With scikit-learn's metadata routing enabled, whatever `cv` and `scoring` request.

        Returns
        -------
        self
            The fitted estimator.
        """
        with FitContext(self) as context:
            # Validate, load and summarise.
            routed = route(self, sample_weight, groups, params)
            context.tell_callbacks(X, y, routed.sample_weight)
            whole, solver = load_and_summarise(
                context, X, y, routed.sample_weight, _metadata_sources(routed)
            )
            engine = solver.engine
            _take_collected(routed, engine.collected, engine.n_rows)
            X, y = checked_sparse(X, "X"), checked_sparse(y, "y", allows_gaps=True)
            data = FoldData(engine, X, y, whole.targets.loss.is_masked, whole.encoding.classes)
            folds = self._folds(data, routed.splitter)
            score = self._fold_scoring(data, routed)

            # Choose mu.
            @cache
            def automatic() -> float:
                whole.bind_chunks(engine)
                return automatic_radius(context, whole, solver)[0]

            fits = FoldFits(context, solver, whole, folds, score)
            if isinstance(self.mus, Integral):
                context.progress.expect_fits(len(folds) * int(self.mus) + 1)
                faint = 0.0 if whole.problem.is_trivial else whole.problem.faint_radius
                found = search_grid(fits.score, automatic(), int(self.mus), faint)
            else:
                mus = np.unique(np.asarray(self.mus, np.float64))
                context.progress.expect_fits(len(folds) * len(mus) + 1)
                found = dict(zip(mus.tolist(), fits.score(mus, is_last=True), strict=True))
            best = solver.terms.with_radius(context.draft._choose(found, automatic))

            # Solve and store.
            how = "each from the last" if solver.route.shares_folds else "each from scratch"
            context.source_of_mu = f"chosen by cross-validation, with the fits of a fold {how}"
            whole.bind_chunks(engine)
            solver.solve(best, whole.problem.zero, context.record(engine, whole))
            return finish(context, whole, solver)

    def _folds(self, data: FoldData, metadata: dict[str, Any]) -> list[Fold]:
        if self.cv is None or isinstance(self.cv, Integral):
            return counted_folds(data.engine, int(self.cv or _DEFAULT_FOLDS), data.classes)
        splitter = check_cv(self.cv)
        n = data.engine.n_rows

        def split() -> list[Fold]:
            X, y = np.empty((n, 0)), None
            if _reads_data(splitter):
                is_coded = data.has_other_labels and _is_scikit_learns(splitter)
                X, y = data.features(), data.codes() if is_coded else data.targets()
            return listed_folds(splitter.split(X, y, **metadata), n)

        return data.engine.recovering(split)

    def _choose(self, found: dict[float, Scored], automatic: Callable[[], float]) -> float:
        """Store the scores, and return the best radius."""
        self.mus_ = np.array(list(found))
        self.cv_scores_ = np.array([scored.scores for scored in found.values()])
        best = best_index(found, automatic)
        if unscored := np.isnan(self.cv_scores_).all(axis=0).sum():
            warnings.warn(
                f"{unscored} fold(s) of cv have no score, and are left out.", stacklevel=3
            )
        if not isinstance(self.mus, Integral):
            warn_if_at_an_end(found, best)
        return float(self.mus_[best])

    def _cv_metric(self, training: DataSummary) -> RowMetric:
        """Return what ``scoring=None`` measures in the fold with these `training` rows."""
        return self._metric(training.targets)

    def _fold_scoring(
        self, data: FoldData, routed: Routed
    ) -> Callable[[list[DataSummary], list[list[Self]]], list[list[float]]]:
        """Return the function that scores each fold's models on its test rows."""
        if self.scoring is None:
            return partial(_own_scores, data)
        is_weighted = routed.sample_weight is not None and routed.weighs_scores
        is_weighted = is_weighted and takes_weights(get_scorer(self.scoring))
        is_coded = data.has_other_labels and names_no_label(get_scorer(self.scoring))
        classes = data.classes
        classes = np.arange(len(classes)) if is_coded and classes is not None else classes
        scorer = fold_scorer(self.scoring, classes, data.has_gaps, is_classifier(self))
        score = partial(_scorers_scores, data, scorer, routed.scorer, is_weighted, is_coded)
        return lambda folds, models: list(map(score, folds, models))


def _own_scores(
    data: FoldData, summaries: list[DataSummary], models: list[list[Any]]
) -> list[list[float]]:
    names = summaries[0].problem.design.names
    tests = [
        HeldOut.of(summary, own[0]._cv_metric(summary), [m._predictor(True, names) for m in own])
        for summary, own in zip(summaries, models, strict=True)
    ]
    return held_out_scores(data.engine, tests)


def _scorers_scores(
    data: FoldData,
    scorer: Any,
    metadata: dict[str, Any],
    is_weighted: bool,
    is_coded: bool,
    training: DataSummary,
    models: list[Any],
) -> list[float]:
    fold = training.fold
    assert fold is not None
    y = data.codes(fold) if is_coded else data.targets(fold)
    for model in models if is_coded else ():  # they serve only to be scored
        model.classes_ = np.arange(len(model.classes_))
    options = data.metadata(fold, metadata)
    if is_weighted:
        options["sample_weight"] = data.weights(fold)

    def widened(model: Any) -> Any:
        wide = copy.copy(model)
        wide.components_ = training.columns.widened(model.components_)
        wide._calibrate(data.engine, training)
        return wide

    def score_all() -> list[float]:
        X = data.features(fold)
        return [float(scorer(widened(model), X, y, **options)) for model in models]

    return data.engine.recovering(score_all)
