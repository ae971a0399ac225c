"""What every supervised model shares: reading X and y, applying the model, and scoring it."""

from __future__ import annotations

from typing import Any

from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base import inputs
from dfwlearn.base.estimator import SavedEstimator
from dfwlearn.base.frames import Names, column_names
from dfwlearn.base.metrics import RowMetric
from dfwlearn.base.predictor import Predictor, is_single
from dfwlearn.base.targets import Targets
from dfwlearn.engine.partition import Source


class PredictingEstimator(SavedEstimator):
    """A model that turns rows into scores."""

    def _targets(self, y: Any) -> Targets:
        """Return the kind of y that this estimator takes."""
        raise NotImplementedError

    def _predictor(self, single: bool, names: Names) -> Predictor:
        """Return the fitted model, in single precision if X is and the fit was."""
        raise NotImplementedError

    def _metric(self, targets: Targets) -> RowMetric:
        """Return what `score` measures."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _sources(
        self, X: Any, y: Any, sample_weight: Any, targets: Targets, reset: bool
    ) -> list[Source]:
        inputs.require_y(self, y)
        features = inputs.features(self, X, reset)
        sources = [features, targets.source(y), inputs.weights(sample_weight, features)]
        inputs.check_known_lengths(*sources)
        return sources

    def _prepare(self, X: Any) -> tuple[Predictor, Source]:
        """Check X against the fit, and return the model to apply to it."""
        check_is_fitted(self)
        features = inputs.features(self, X, reset=False)
        return self._predictor(is_single(features.data), column_names(X)), features

    def _score(self, X: Any, y: Any, sample_weight: Any) -> float:
        """Sum the metric over the rows, wherever they are."""
        check_is_fitted(self)
        targets = self._targets(y)
        sources = self._sources(X, y, sample_weight, targets, reset=False)
        model = self._predictor(is_single(sources[0].data), column_names(X))
        return self._metric(targets).score(model, sources)
