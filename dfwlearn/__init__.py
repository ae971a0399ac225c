"""scikit-learn estimators for low-rank and sparse models, by distributed Frank-Wolfe on Dask."""

from dfwlearn.estimators.boosting import FrankWolfeBoostingClassifier
from dfwlearn.estimators.classifier import (
    TraceNormMultinomialClassifier,
    TraceNormMultinomialClassifierCV,
)
from dfwlearn.estimators.completion import TraceNormMatrixCompletion
from dfwlearn.estimators.custom import Solution, frank_wolfe
from dfwlearn.estimators.decentralized import DecentralizedMultiTaskRegressor
from dfwlearn.estimators.gradient_check import check_gradient
from dfwlearn.estimators.lasso import FrankWolfeLasso, FrankWolfeLogisticRegression
from dfwlearn.estimators.metric_learner import TraceNormMetricLearner
from dfwlearn.estimators.multilabel import TraceNormMultiLabelClassifier
from dfwlearn.estimators.path import trace_norm_path
from dfwlearn.estimators.progress import Epoch
from dfwlearn.estimators.regressor import TraceNormMultiTaskRegressor, TraceNormMultiTaskRegressorCV
from dfwlearn.estimators.svc import FrankWolfeKernelSVC

__version__ = "0.1.0"

__all__ = [
    "DecentralizedMultiTaskRegressor",
    "Epoch",
    "FrankWolfeBoostingClassifier",
    "FrankWolfeKernelSVC",
    "FrankWolfeLasso",
    "FrankWolfeLogisticRegression",
    "Solution",
    "TraceNormMatrixCompletion",
    "TraceNormMetricLearner",
    "TraceNormMultiLabelClassifier",
    "TraceNormMultiTaskRegressor",
    "TraceNormMultiTaskRegressorCV",
    "TraceNormMultinomialClassifier",
    "TraceNormMultinomialClassifierCV",
    "check_gradient",
    "frank_wolfe",
    "trace_norm_path",
]
