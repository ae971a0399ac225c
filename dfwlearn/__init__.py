"""scikit-learn estimators for low-rank and sparse models, by distributed Frank-Wolfe on Dask."""

from dfwlearn.base.versions import show_versions
from dfwlearn.export.convert import to_sklearn
from dfwlearn.fitting.progress import Epoch
from dfwlearn.models.completion.estimator import TraceNormMatrixCompletion
from dfwlearn.models.custom.frank_wolfe import Solution, frank_wolfe
from dfwlearn.models.custom.gradient_check import check_gradient
from dfwlearn.models.decentralized.estimator import DecentralizedMultiTaskRegressor
from dfwlearn.models.linear.classifier import (
    TraceNormMultinomialClassifier,
    TraceNormMultinomialClassifierCV,
)
from dfwlearn.models.linear.groups.classifier import TraceNormGroupedClassifier
from dfwlearn.models.linear.groups.regressor import TraceNormGroupedRegressor
from dfwlearn.models.linear.multilabel import (
    TraceNormMultiLabelClassifier,
    TraceNormMultiLabelClassifierCV,
)
from dfwlearn.models.linear.path import trace_norm_path
from dfwlearn.models.linear.regressor import (
    TraceNormMultiTaskRegressor,
    TraceNormMultiTaskRegressorCV,
)
from dfwlearn.models.metric.estimator import TraceNormMetricLearner
from dfwlearn.models.sparse.boosting import FrankWolfeBoostingClassifier
from dfwlearn.models.sparse.lasso import FrankWolfeLasso, FrankWolfeLogisticRegression
from dfwlearn.models.sparse.svc import FrankWolfeKernelSVC
from dfwlearn.models.table.encoder import TableEncoder

__version__ = "0.4.0"

__all__ = [
    "DecentralizedMultiTaskRegressor",
    "Epoch",
    "FrankWolfeBoostingClassifier",
    "FrankWolfeKernelSVC",
    "FrankWolfeLasso",
    "FrankWolfeLogisticRegression",
    "Solution",
    "TableEncoder",
    "TraceNormGroupedClassifier",
    "TraceNormGroupedRegressor",
    "TraceNormMatrixCompletion",
    "TraceNormMetricLearner",
    "TraceNormMultiLabelClassifier",
    "TraceNormMultiLabelClassifierCV",
    "TraceNormMultiTaskRegressor",
    "TraceNormMultiTaskRegressorCV",
    "TraceNormMultinomialClassifier",
    "TraceNormMultinomialClassifierCV",
    "check_gradient",
    "frank_wolfe",
    "show_versions",
    "to_sklearn",
    "trace_norm_path",
]
