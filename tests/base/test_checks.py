"""scikit-learn's own checks, on every estimator."""

import re

import pytest
import sklearn
from expected import distinct_ids, unknown_ids
from sklearn.base import clone, is_classifier
from sklearn.utils import estimator_checks, get_tags

import dfwlearn

CHECKED = [
    dfwlearn.TraceNormMultiTaskRegressor(),
    dfwlearn.TraceNormMultinomialClassifier(),
    dfwlearn.TraceNormMultiLabelClassifier(),
    dfwlearn.TraceNormMultiTaskRegressorCV(3, cv=2),
    dfwlearn.TraceNormMultinomialClassifierCV(2, cv=2),
    dfwlearn.TraceNormMultiLabelClassifierCV(2, cv=2),
    dfwlearn.TraceNormGroupedRegressor(group_column=0),
    dfwlearn.TraceNormGroupedClassifier(group_column=0),
    dfwlearn.TraceNormMatrixCompletion(),
    dfwlearn.TraceNormMetricLearner(),
    dfwlearn.DecentralizedMultiTaskRegressor(),
    dfwlearn.FrankWolfeLasso(),
    dfwlearn.FrankWolfeLogisticRegression(),
    dfwlearn.FrankWolfeKernelSVC(),
    dfwlearn.FrankWolfeBoostingClassifier(),
]
# The checks of sample weights compare two fits to seven digits, which the default tolerance does
# not promise. They run at 1e-10, except for these.
EQUIVALENCE_TOLS = {
    dfwlearn.FrankWolfeKernelSVC: 1e-13,
    dfwlearn.DecentralizedMultiTaskRegressor: dfwlearn.DecentralizedMultiTaskRegressor().tol,
}


def test_no_estimator_is_left_out():
    public = {name for name in dfwlearn.__all__ if hasattr(getattr(dfwlearn, name), "fit")}
    assert {type(estimator).__name__ for estimator in CHECKED} == public - {"TableEncoder"}


def is_binary(estimator):
    return is_classifier(estimator) and not get_tags(estimator).classifier_tags.multi_class


def run(estimator, check):
    if "sample_weight_equivalence" in check.func.__name__:
        if sklearn.__version__.startswith("1.6.") and is_binary(estimator):
            pytest.skip("This version merges other classes in each of the two fits.")
        tol = EQUIVALENCE_TOLS.get(type(estimator), 1e-10)
        estimator = clone(estimator).set_params(tol=tol)
    check(estimator)


# The classifiers' CV forms share their code with the regressor's, and take twice as long.
SLOW = [estimator for estimator in CHECKED if type(estimator).__name__.endswith("ClassifierCV")]
OTHER_OPTIONS = [
    dfwlearn.TraceNormMultiTaskRegressor(loss="poisson"),
    dfwlearn.TraceNormMultiTaskRegressor(loss="huber"),
    dfwlearn.TraceNormMatrixCompletion(unlisted="zero"),
]


def is_about_the_values(check):
    """Whether a check looks at what is learned, and not just at what is accepted and returned."""
    return re.search("equivalence|invariance|idempotent|_train|class_weight", check.func.__name__)


def with_given_mu(estimator):
    """On the checks' tiny data, choosing mu takes real folds, and most of the time of a fit."""
    is_automatic = estimator.get_params().get("mu") == "auto"
    return clone(estimator).set_params(mu=3.0) if is_automatic else clone(estimator)


QUICK = [estimator for estimator in CHECKED if estimator not in SLOW]


@estimator_checks.parametrize_with_checks(QUICK)
@distinct_ids
@unknown_ids
def test_estimator_checks(estimator, check):
    run(estimator if is_about_the_values(check) else with_given_mu(estimator), check)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(QUICK)
@distinct_ids
@unknown_ids
def test_estimator_checks_without_arguments(estimator, check):
    run(estimator, check)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(SLOW + OTHER_OPTIONS)
def test_estimator_checks_of_variants(estimator, check):
    if check.func.__name__ == "check_regressor_multioutput" and estimator.loss == "poisson":
        pytest.skip("This check ignores the tag for positive targets.")
    run(estimator, check)


def name_of(estimator):
    return type(estimator).__name__


@pytest.mark.parametrize("estimator", CHECKED, ids=name_of)
@distinct_ids
def test_column_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(name_of(estimator), estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("estimator", [e for e in CHECKED if hasattr(e, "transform")], ids=name_of)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform,
        estimator_checks.check_set_output_transform_pandas,
    ],
)
def test_names_of_the_output(estimator, check):
    check(name_of(estimator), with_given_mu(estimator))
