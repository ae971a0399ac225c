"""Every shortcut gives the answer of the plain route. A new one joins `SHORTCUTS`.

Leaving out columns of zeros needs a wide X, and is held to the same in test_unused_columns.py.
"""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from drawn import draw
from everyone import objective
from numpy.testing import assert_allclose
from sklearn import model_selection

from dfwlearn import (
    TraceNormMultiLabelClassifierCV,
    TraceNormMultinomialClassifier,
    TraceNormMultiTaskRegressorCV,
    trace_norm_path,
)

SHORTCUTS = {
    "samples of the rows": "sample",
    "shortlists": "shortlists",
    "sufficient statistics": "statistics",
    "a coreset": "coreset",
    "kept from the last fit": "kept mu",
    "each from the last": "shared folds",
}
"""What `route_` says of each."""
N_ROWS, SEEDS = 3200, range(30)
SCORE = 0.005
"""How far the share of the deviance that is explained on new rows may differ."""
FOLD_SCORE = 0.01
"""The same for a fold's score. An accuracy on some hundred rows moves in steps of 0.002."""
SPLITTERS = [
    3,
    model_selection.GroupKFold(3),
    model_selection.TimeSeriesSplit(2),
    model_selection.ShuffleSplit(2, train_size=0.6, test_size=0.3, random_state=0),
    model_selection.KFold(2, shuffle=True, random_state=0),
]

pytestmark = [
    pytest.mark.filterwarnings("ignore:The best of mus"),
    pytest.mark.filterwarnings("ignore:Class .* has only"),
]


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    """Lower the sizes from which shortcuts are taken."""
    monkeypatch.setattr("dfwlearn.objectives.sampled._LEAST_ROWS", 300)
    for name, value in {"_FEWEST_OUTPUTS": 20, "_FEWEST_ROWS": 1000, "_MOST_SHARE": 0.9}.items():
        monkeypatch.setattr(f"dfwlearn.objectives.listed.{name}", value)
    for module in "models.linear.route", "models.linear.statistics", "choice.gcv":
        monkeypatch.setattr(f"dfwlearn.{module}.FEW_ROWS", 500)


def plain(function, *args, **kwargs):
    with dask.config.set({"dfwlearn.shortcuts": False}):
        model = function(*args, **kwargs)
    assert not taken(model)
    return model


def taken(model):
    return {name for words, name in SHORTCUTS.items() if words in model.route_}


def in_form(form, X, y, w):
    if form == "lazy":
        return [A if A is None else da.from_array(A, (400, -1)[: A.ndim]) for A in (X, y, w)]
    return sp.csr_matrix(X) if form == "sparse" else X, y, w


def compare(seed):
    """Fit one problem in every way on both routes; return the shortcuts that were taken."""
    m = 24 if seed % 12 < 2 else 4  # half the problems of classes and of tags have many
    problem, rng = draw(seed, N_ROWS, m=m), np.random.default_rng(seed)
    form = "lazy" if problem.loss == "squared_error" else rng.choice(["dense", "sparse", "lazy"])
    rows = problem.X, problem.y, problem.w
    data = in_form(form, *rows)

    expected = plain(problem.model().fit, *data)
    automatic = problem.model().fit(*data)
    earlier = in_form(form, *(A if A is None else A[:-160] for A in rows))
    warm = problem.model(warm_start=True).fit(*earlier).fit(*data)
    for model in automatic, warm:
        assert problem.skill(model) == pytest.approx(problem.skill(expected), abs=SCORE)

    given = problem.model(mu=expected.mu_).fit(*data)
    assert abs(objective(given) - objective(expected)) <= max(given.gap_, expected.gap_) + 1e-9
    assert problem.skill(given) == pytest.approx(problem.skill(expected), abs=SCORE)

    cv = SPLITTERS[rng.integers(len(SPLITTERS))]
    groups = problem.groups if "Group" in str(cv) else None
    search = problem.model(is_cv=True, mus=expected.mu_ * np.array([0.1, 0.5, 1, 3]), cv=cv)
    refitted = plain(search.fit, *data, groups).cv_scores_
    assert_allclose(search.fit(*data, groups).cv_scores_, refitted, FOLD_SCORE, FOLD_SCORE)
    return set().union(*map(taken, [automatic, warm, given, search]))


def test_every_shortcut_is_taken_and_gives_the_plain_answer():
    found = set()
    for seed in SEEDS:
        try:
            found |= compare(seed)
        except AssertionError as error:
            error.add_note(f"Seed {seed}: {draw(seed, N_ROWS).quirks}")
            raise
    assert found == set(SHORTCUTS.values())


@pytest.mark.parametrize("loss", ["squared_error", "poisson"])
@pytest.mark.filterwarnings("ignore:The columns of y")
def test_shared_folds_resolve_a_small_target_beside_a_large_one(loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((900, 6))
    Y = rng.poisson(np.exp(X[:, :3] / 2) * [3000, 100, 100]) * 1.0
    mus = [1e4] if loss == "squared_error" else [3]
    search = TraceNormMultiTaskRegressorCV(mus=mus, loss=loss, scoring="r2", cv=3, random_state=0)
    refitted = plain(search.fit, X, Y).cv_scores_
    assert_allclose(search.fit(X, Y).cv_scores_, refitted, atol=FOLD_SCORE)


def test_shared_folds_resolve_rare_tags():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((900, 5))
    scores = X @ rng.standard_normal((5, 30)) - np.linspace(0, 9, 30)
    Y = scores + rng.logistic(size=scores.shape) > 0
    search = TraceNormMultiLabelClassifierCV(mus=[30, 200], cv=3, random_state=0)
    refitted = plain(search.fit, X, Y).cv_scores_
    # The rarest tags are separable, so even a refit's loss on them depends on its tolerance.
    assert_allclose(search.fit(X, Y).cv_scores_, refitted, rtol=2.5 * FOLD_SCORE)


def test_the_plain_route_refits_each_fold():
    problem = draw(0, 300)
    search = plain(problem.model(is_cv=True, mus=[0.5, 5], cv=3).fit, problem.X, problem.y)
    for mu, scores in zip(search.mus_, search.cv_scores_, strict=True):
        refits = model_selection.cross_val_score(problem.model(mu=mu), problem.X, problem.y, cv=3)
        assert_allclose(scores, refits)


def test_the_route_is_recorded_and_shown(capsys):
    problem = draw(0, 300)
    model = TraceNormMultinomialClassifier(verbose=True).fit(problem.X, problem.y)
    assert "calibration" in model.route_
    assert capsys.readouterr().out == model.route_ + "\n"
    assert "given" in model.set_params(mu=1).fit(problem.X, problem.y).route_
    assert "path" in trace_norm_path(model, problem.X, problem.y, mus=2)[0].route_


def test_the_setting_must_be_a_boolean():
    with (
        dask.config.set({"dfwlearn.shortcuts": "no"}),
        pytest.raises(ValueError, match="shortcuts"),
    ):
        TraceNormMultinomialClassifier().fit(np.eye(2), [0, 1])
