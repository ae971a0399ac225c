"""What the plots draw, and what they refuse."""

import itertools
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from expected import best_at_an_end
from sklearn.datasets import load_wine
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultinomialClassifierCV, plotting, trace_norm_path
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

matplotlib.use("Agg")
X, y = load_wine(return_X_y=True)
X = StandardScaler().fit_transform(X)
NAMES = np.array(["red", "rose", "white"])[y]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return Classifier(10, random_state=0).fit(X, NAMES)


def test_convergence_draws_the_history_and_compares_fits(model):
    ax = plotting.plot_convergence(model, label="first")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), model.history_["gap"])
    assert ax.get_yscale() == "log"
    assert plotting.plot_convergence(model, x="rounds", ax=ax, label="second") is ax
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), model.history_["rounds"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "second"]
    assert len(plt.get_fignums()) == 1


def test_singular_values_are_those_of_the_weights(model):
    heights = [bar.get_height() for bar in plotting.plot_singular_values(model).patches]
    np.testing.assert_allclose(heights, np.linalg.svd(model.coef_, compute_uv=False)[:2])


def test_the_path_has_a_line_for_each_direction_and_they_add_up_to_mu():
    path = trace_norm_path(Classifier(random_state=0), X, y, mus=[0.1, 3, 10])
    lines = plotting.plot_path(path[::-1]).lines
    assert len(lines) == 2
    np.testing.assert_allclose(sum(line.get_ydata() for line in lines), [0.1, 3, 10], rtol=1e-3)


@best_at_an_end
def test_the_validation_curve_marks_the_choice():
    model = TraceNormMultinomialClassifierCV([0.1, 1, 10], cv=3).fit(X, y)
    curve, mark = plotting.plot_validation_curve(model).lines
    np.testing.assert_allclose(curve.get_ydata(), model.cv_scores_.mean(axis=1))
    assert mark.get_xdata()[0] == model.mu_


def test_the_shared_space_keeps_the_distances_between_classes(model):
    ax = plotting.plot_shared_space(model)
    points = np.asarray(ax.collections[0].get_offsets())
    np.testing.assert_allclose(points @ points.T, model.coef_ @ model.coef_.T, atol=1e-9)
    assert {text.get_text() for text in ax.texts} == set(NAMES)


def test_hundreds_of_named_targets_get_labels_that_can_be_read():
    weights = np.random.default_rng(0).standard_normal((2, 300))
    Y = pd.DataFrame(X[:, :2] @ weights).add_prefix("sales in $^$ of shop ")
    ax = plotting.plot_shared_space(Regressor(100).fit(X, Y))
    ax.figure.canvas.draw()
    points, boxes = ax.collections[0].get_offsets(), [t.get_window_extent() for t in ax.texts]
    assert 10 <= len(boxes) <= 30
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.bbox.count_contains(box.corners()) == 4 for box in boxes)
    for text in ax.texts:
        np.testing.assert_array_equal(text.xy, points[Y.columns.get_loc(text.get_text())])


@pytest.mark.parametrize(
    "plot", [plotting.plot_convergence, plotting.plot_singular_values, plotting.plot_shared_space]
)
def test_small_and_wrapped_models_are_drawn(plot):
    pipeline = make_pipeline(StandardScaler(), Classifier())
    models = [
        Classifier(1).fit(X, y > 0),
        Regressor(1).fit(X, y),
        Regressor(1).fit(X, np.ones((len(X), 2))),
        GridSearchCV(pipeline, {"tracenormmultinomialclassifier__mu": [1]}, cv=2).fit(X, y),
        make_pipeline(Classifier(1), Ridge()).fit(X, y),
    ]
    for model in models:
        ax = plot(model)
        ax.figure.canvas.draw()
        assert ax.get_xlabel()


def test_mistakes_are_named_and_open_no_figure(model):
    with pytest.raises(NotFittedError):
        plotting.plot_convergence(Classifier())
    for call, message in [
        (lambda: plotting.plot_convergence(model, x="time"), "x must be one of"),
        (lambda: plotting.plot_singular_values(Ridge().fit(X, y)), "Ridge has no singular_values_"),
        (lambda: plotting.plot_validation_curve(model), "RegressorCV"),
        (lambda: plotting.plot_path(model), "trace_norm_path"),
        (lambda: plotting.plot_shared_space(model, names=["a"]), "3 outputs"),
        (lambda: plotting.plot_shared_space(model, components=(0, -1)), "two integers"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not plt.get_fignums()


@pytest.mark.slow
def test_without_matplotlib_the_error_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import dfwlearn, dfwlearn.plotting as p;"
        "p.plot_convergence(dfwlearn.TraceNormMultiTaskRegressor(1).fit([[0], [1]], [0, 1]))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "dfwlearn[plot]" in result.stderr.splitlines()[-1]
