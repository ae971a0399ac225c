"""Full-size public data. Tests are skipped unless DFWLEARN_DATA holds it (docs/benchmarks.md)."""

import data
import pytest
from reference import Audit

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor


def load(name):
    try:
        return getattr(data, name)()
    except FileNotFoundError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("delicious", Regressor(20)),
        ("digits", Classifier(50)),
        ("omniglot", Classifier(300)),
        ("fashion", Classifier(30)),
    ],
)
def test_the_default_solver_certifies_its_optimum(name, model):
    X, y, *_ = load(name)
    audit = Audit(model.set_params(random_state=0).fit(X, y), X, y)
    assert audit.gap <= 1e-4 * audit.at_zero
    assert model.gap_ == pytest.approx(audit.gap, abs=1e-6 * audit.at_zero)


def test_omniglot_accuracy():
    X, y, *test = load("omniglot")
    assert Classifier(200, random_state=0).fit(X, y).score(*test) >= 0.38
