"""scikit-learn estimators for low-rank models, fitted by distributed Frank-Wolfe on Dask."""

from dfwlearn.estimators.classifier import (
    TraceNormMultinomialClassifier,
    TraceNormMultinomialClassifierCV,
)
from dfwlearn.estimators.multilabel import TraceNormMultiLabelClassifier
from dfwlearn.estimators.path import trace_norm_path
from dfwlearn.estimators.progress import Epoch
from dfwlearn.estimators.regressor import TraceNormMultiTaskRegressor, TraceNormMultiTaskRegressorCV

__version__ = "0.1.0"

__all__ = [
    "Epoch",
    "TraceNormMultiLabelClassifier",
    "TraceNormMultiTaskRegressor",
    "TraceNormMultiTaskRegressorCV",
    "TraceNormMultinomialClassifier",
    "TraceNormMultinomialClassifierCV",
    "trace_norm_path",
]
