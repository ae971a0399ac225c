"""Every estimator, made and asked in one way, for the tests that run over all of them."""

import numpy as np
import pytest

import dfwlearn
from dfwlearn.models.linear.groups.base import GroupedModel

PUBLIC = [getattr(dfwlearn, name) for name in dfwlearn.__all__]
KINDS = [kind for kind in PUBLIC if hasattr(kind, "fit") and kind is not dfwlearn.TableEncoder]
SUPERVISED = [kind for kind in KINDS if kind is not dfwlearn.TraceNormMatrixCompletion]
SCORED = [kind for kind in SUPERVISED if hasattr(kind, "score")]


def each(kinds):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.__name__)


def required(kind):
    """Return the arguments that have no default."""
    return {"group_column": 0} if issubclass(kind, GroupedModel) else {}


def is_binary(kind):
    return kind is dfwlearn.TraceNormGroupedClassifier


def new(kind, **options):
    return kind(**required(kind), **options)


def make(kind, **options):
    model = new(kind)
    known = {"random_state": 0, "mus": [3.0], "cv": 2} | options
    return model.set_params(**{k: v for k, v in known.items() if k in model.get_params()})


def answer(model, X):
    name = next(n for n in ("decision_function", "predict", "transform") if hasattr(model, n))
    return np.asarray(getattr(model, name)(X))


def objective(model):
    return model.history_["objective"][-1]
