"""What the trace-norm estimators share: the course of a fit, and the fitted model."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dfwlearn.engine import settings
from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.engine.session import open_engine
from dfwlearn.estimators import inputs
from dfwlearn.estimators.convert import column_names
from dfwlearn.estimators.model import Model, is_single
from dfwlearn.estimators.parameters import check_parameters
from dfwlearn.estimators.representation import check_dense_fits
from dfwlearn.estimators.saved import SavedEstimator
from dfwlearn.estimators.survey import Survey, survey
from dfwlearn.estimators.targets import Targets
from dfwlearn.estimators.trainer import Trainer
from dfwlearn.solvers.form import Form
from dfwlearn.solvers.history import History
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.tasks.matrix import Array


class TraceNormEstimator(SavedEstimator):
    """A linear model ``W = components_^T diag(singular_values_) loadings_^T``."""

    components_: Array
    singular_values_: Array
    loadings_: Array
    intercept_: Any

    def _targets(self) -> Targets:
        """Return the kind of y that this estimator takes."""
        raise NotImplementedError

    def _auto_radius(self, trainer: Trainer) -> tuple[float, Iterate | None]:
        """Return the radius for ``mu="auto"``, and the solution there if it came with it."""
        raise NotImplementedError

    def _store_outputs(self, V: Array, b: Array, found: Survey, targets: Targets) -> None:
        """Set `loadings_` and `intercept_` in scikit-learn's shapes."""
        self.loadings_, self.intercept_ = V, b

    def _outputs(self, found: Survey) -> tuple[Array, Array]:
        """Undo `_store_outputs` for a warm start on the rows that `found` describes."""
        return self.loadings_, np.atleast_1d(self.intercept_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    @property
    def coef_(self) -> Array:
        """The weights, one row an output. Each access builds them from the factors."""
        check_is_fitted(self)
        return (self.loadings_ * self.singular_values_) @ self.components_

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model on Dask's current scheduler: an active Client, or else threads.

        A fit that fails leaves the estimator as it was. One that is interrupted with Ctrl-C
        keeps its last complete epoch, from which ``warm_start=True`` carries on.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,) or (n_samples, n_outputs)
            The targets.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights. The loss is a sum, so a weight of 2 counts a row twice.

        Returns
        -------
        self
            The fitted estimator.
        """
        started, parameters = time.perf_counter(), self.get_params(deep=False)
        check_parameters(parameters)
        warm = parameters["warm_start"] and self.__sklearn_is_fitted__()
        draft, targets = copy.copy(self), self._targets()
        sources = draft._sources(X, y, sample_weight, targets, reset=not warm)
        shape = draft.n_features_in_, targets.n_outputs
        check_dense_fits(parameters, *shape, settings.machine_memory())

        with open_engine(sources) as engine:
            found = survey(engine, targets, parameters["fit_intercept"], column_names(X))
            trainer = Trainer(parameters, engine, found)
            start = self._previous(found) if warm else None
            form, pilot = self._form(trainer)
            history, before = History(engine, started), self._epochs if warm else 0
            try:
                outcome = trainer.solve(form, start or pilot or trainer.zero, history, before)
            except KeyboardInterrupt:
                if len(history):
                    history.give_up_certificate()
                    self._adopt(draft._finished(history, form, found, targets, before))
                raise
        draft._finished(history, form, found, targets, before)
        trainer.warn_unless_converged(outcome, history)
        self._adopt(draft)
        return self

    def _sources(
        self, X: Any, y: Any, sample_weight: Any, targets: Targets, reset: bool
    ) -> list[Source]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        features = inputs.features(self, X, reset)
        sources = [features, targets.source(y), inputs.weights(sample_weight, features)]
        inputs.check_known_lengths(*sources)
        return sources

    def _form(self, trainer: Trainer) -> tuple[Form, Iterate | None]:
        mu, alpha = trainer.parameters["mu"], trainer.parameters["alpha"]
        if alpha is not None:
            return Form(alpha=float(alpha)), None
        radius, pilot = self._auto_radius(trainer) if isinstance(mu, str) else (float(mu), None)
        return Form(radius), pilot if trainer.parameters["solver"] == "corrective" else None

    def _previous(self, found: Survey) -> Iterate:
        V, b = self._outputs(found)
        if len(b) != found.problem.shape[1]:
            raise ValueError(
                f"warm_start=True carries on from a model of {len(b)} outputs, but y has "
                f"{found.problem.shape[1]}. Set warm_start=False to start afresh."
            )
        P, V = self.components_.T.astype(np.float64) * self.singular_values_, V.astype(np.float64)
        b = b + V @ (found.centre.mean @ P) - found.encoding.offset
        if found.problem.loss.shift_invariant:
            V = V - V.mean(axis=0)
        return Iterate.from_factors(
            P, V, b if found.problem.free_intercept else found.problem.intercept
        )

    def _finished(
        self, history: History, form: Form, found: Survey, targets: Targets, before: int
    ) -> Self:
        """Set the fitted attributes from the last epoch."""
        at = history.iterate.with_fixed_signs()
        U, s, V = (np.ascontiguousarray(part, found.dtype) for part in (at.U.T, at.s, at.V))
        # The intercept is taken from the rounded factors, or a large column mean would magnify
        # their rounding.
        b = at.b + found.encoding.offset - V @ (U @ found.centre.mean * s)
        if found.problem.loss.shift_invariant:
            b = b - b[found.problem.intercept > -60].mean()
        self.components_, self.singular_values_ = U, s
        self._store_outputs(V, b.astype(found.dtype), found, targets)
        self.history_ = history.arrays()
        self.mu_ = at.norm if form.alpha else form.radius
        self.rank_, self.n_iter_, self._epochs = at.rank, len(history), before + len(history)
        self.gap_ = float(self.history_["gap"][-1])
        return self

    def _adopt(self, draft: Self) -> None:
        self.__dict__ = draft.__dict__  # one assignment, so that Ctrl-C cannot split it

    def _model(self, X: Source, names: Any) -> Model:
        single = self.components_.dtype == np.float32 and is_single(X.data)
        parts = (
            self.components_.T * self.singular_values_,
            self.loadings_,
            np.atleast_1d(self.intercept_),
        )
        P, Q, b = (np.ascontiguousarray(p, np.float32 if single else np.float64) for p in parts)
        return Model(P, Q, b, names)

    def _prepare(self, X: Any) -> tuple[Model, Source]:
        """Check X against the fit, and return the model to apply to it."""
        check_is_fitted(self)
        features = inputs.features(self, X, reset=False)
        return self._model(features, column_names(X)), features

    def _reduce(
        self, kernel: Callable[..., Any], X: Any, y: Any, sample_weight: Any, *args: Any
    ) -> Any:
        """Sum ``kernel(X, y, w, model, targets, *args)`` over the rows, wherever they are."""
        check_is_fitted(self)
        targets = self._targets()
        sources = self._sources(X, y, sample_weight, targets, reset=False)
        args = self._model(sources[0], column_names(X)), targets, *args
        if not any(is_lazy(source.data) for source in sources):
            return kernel(*(source.data for source in sources), *args)
        with open_engine(sources) as engine:
            return engine.sum(kernel, *args)
