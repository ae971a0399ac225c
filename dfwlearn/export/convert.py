"""The public function."""

from __future__ import annotations

import copy
import io
import pickle
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted

from dfwlearn.export.linear import LINEAR, linear_twin, parts_of
from dfwlearn.export.probe import check_linear, check_table
from dfwlearn.export.table import table_twin
from dfwlearn.models.table.encoder import TableEncoder

_CONVERTS = (
    "It converts the linear regressors and classifiers, alone or as the last step of a Pipeline, "
    "and a TableEncoder just before one."
)


class _Inspector(pickle.Pickler):
    """Visits everything in an object, and refuses what needs this package or Dask."""

    def persistent_id(self, value: Any) -> Any:
        for kind in (value,) if isinstance(value, type) else type(value).__mro__:
            if kind.__module__.partition(".")[0] in ("dfwlearn", "dask", "dask_ml", "distributed"):
                raise ValueError(f"to_sklearn cannot convert {kind.__name__} here. {_CONVERTS}")
        is_leaf = isinstance(value, np.ndarray) or (callable(value) and hasattr(value, "__name__"))
        return 0 if is_leaf else None


def _foreign(steps: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    _Inspector(io.BytesIO()).dump(steps)
    return copy.deepcopy(steps)


def _checked(model: Any) -> Any:
    if not isinstance(model, LINEAR):
        hint = " Pass its best_estimator_." * hasattr(model, "best_estimator_")
        raise ValueError(f"to_sklearn cannot convert {type(model).__name__}. {_CONVERTS}{hint}")
    check_is_fitted(model)
    return model


def _alone(model: Any) -> Any:
    twin = linear_twin(model, coef := model.coef_, model.intercept_)
    check_linear(model, twin, coef)
    if hasattr(model, "feature_names_in_"):
        for each in parts_of(twin):
            vars(each)["feature_names_in_"] = model.feature_names_in_.copy()
    return twin


def _behind_encoder(encoder: TableEncoder, model: Any) -> tuple[Any, Any]:
    check_is_fitted(encoder)
    if encoder._passed:
        raise ValueError("to_sklearn cannot convert a TableEncoder with passthrough.")
    coef = model.coef_.astype(np.float64)
    transformer, weights, offset = table_twin(encoder, np.atleast_2d(coef).T)
    intercept = model.intercept_ + (offset + np.zeros(weights.shape[1])).reshape(
        np.shape(model.intercept_)
    )
    twin = linear_twin(model, weights.T if coef.ndim > 1 else weights[:, 0], intercept)
    check_table(encoder, make_pipeline(encoder, model), make_pipeline(transformer, twin))
    return transformer, twin


def to_sklearn(model: Any) -> Any:
    """Return a fitted scikit-learn estimator that predicts the same, with nothing of ours in it.

    It can be served without dfwlearn or Dask, and converted to ONNX with skl2onnx. It is for
    prediction only, and is not to be fitted again. Before it is returned, both models predict on
    rows made of each level, gaps and extremes, and they must agree.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted linear regressor or classifier of dfwlearn, or a pipeline that ends in one. A
        `TableEncoder` can stand just before it, and steps of other libraries before that.

    Returns
    -------
    estimator or Pipeline
        `LinearRegression` or `LogisticRegression`. Tags become an `MLPClassifier` without a hidden
        layer, with their thresholds. Two tags, and classes that were each fitted against the rest,
        become a `OneVsRestClassifier`. A log link becomes a `PoissonRegressor` or a
        `TweedieRegressor`, in a `MultiOutputRegressor` for several targets. A `TableEncoder`
        becomes a `ColumnTransformer` that takes pandas frames.

    Raises
    ------
    ValueError
        If the model or one of its steps has no such equivalent, or if they disagree. The message
        names the step or the column.

    Examples
    --------
    >>> from dfwlearn import TraceNormMultinomialClassifier, to_sklearn
    >>> model = TraceNormMultinomialClassifier(mu=5).fit([[0], [1], [2], [3]], list("aabb"))
    >>> to_sklearn(model).predict([[3]]).tolist()
    ['b']
    """
    if not isinstance(model, Pipeline):
        return _alone(_checked(model))
    *before, (name, last) = model.steps
    if before and isinstance(before[-1][1], TableEncoder) and not isinstance(last, Pipeline):
        *before, (encoders_name, encoder) = before
        transformer, twin = _behind_encoder(encoder, _checked(last))
        return Pipeline([*_foreign(before), (encoders_name, transformer), (name, twin)])
    return Pipeline([*_foreign(before), (name, to_sklearn(last))])
