"""scikit-learn estimators for low-rank models, fitted by distributed Frank-Wolfe on Dask."""

from dfwlearn.estimators.classifier import TraceNormMultinomialClassifier
from dfwlearn.estimators.regressor import TraceNormMultiTaskRegressor

__version__ = "0.1.0"

__all__ = ["TraceNormMultiTaskRegressor", "TraceNormMultinomialClassifier"]
