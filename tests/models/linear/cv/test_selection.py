"""The path and the cross-validated estimators, against one cold fit for each value."""

import contextlib
import inspect
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from expected import best_at_an_end
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import make
from reference import Audit
from sklearn import config_context
from sklearn.base import clone
from sklearn.metrics import get_scorer, get_scorer_names, mean_absolute_error
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, StratifiedKFold
from sklearn.pipeline import make_pipeline

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultinomialClassifierCV as ClassifierCV
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn import TraceNormMultiTaskRegressorCV as RegressorCV
from dfwlearn import trace_norm_path
from dfwlearn.engine.layout import Chunked
from dfwlearn.engine.partition import Source
from dfwlearn.engine.session import open_engine
from dfwlearn.kernels import gram
from dfwlearn.models.linear.cv.folds import counted_folds

each_pair = pytest.mark.parametrize(
    ("kind", "selecting"), [(Regressor, RegressorCV), (Classifier, ClassifierCV)]
)
MUS, TIGHT = [0.1, 1, 3, 8], {"tol": 1e-9, "random_state": 0}


def fold_scores(search):
    return np.array([search.cv_results_[f"split{i}_test_score"] for i in range(search.n_splits_)]).T


@each_pair
@pytest.mark.parametrize("own_score", [True, False])
@pytest.mark.parametrize("cv", [3, ShuffleSplit(2, train_size=0.5, test_size=0.3, random_state=0)])
def test_scores_are_grid_searchs(kind, selecting, cv, own_score):
    X, y = make(kind)
    other = "neg_mean_absolute_error" if kind is Regressor else "neg_log_loss"
    options = {"cv": cv, "scoring": None if own_score else other}
    search = GridSearchCV(kind(**TIGHT), {"mu": MUS}, **options).fit(X, y)
    model = selecting(MUS[::-1], **options, **TIGHT).fit(X, y)
    assert_array_equal(model.mus_, MUS)
    assert_allclose(model.cv_scores_, fold_scores(search), atol=2e-4)
    assert model.mu_ == search.best_params_["mu"]
    assert_allclose(model.coef_, search.best_estimator_.coef_, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*members")
@given(seed=st.integers(0, 999), count=st.integers(2, 6), size=st.integers(5, 60), by=st.booleans())
def test_counted_folds_are_scikit_learns_whatever_the_chunks(seed, count, size, by):
    y = np.random.default_rng(seed).geometric(0.3, 61) * 7 % 11
    sources = [Source("X", da.zeros((61, 1), chunks=size), np.asarray), Source("y", y, np.asarray)]
    with open_engine([*sources, Source("w", None, np.asarray)], Chunked) as engine:
        folds = counted_folds(engine, count, np.unique(y) if by else None)
    splits = (StratifiedKFold if by else KFold)(count).split(y, y)
    for fold, (_, test) in zip(folds, splits, strict=True):
        parts = [fold.counts(start, y[start : start + size])[1] for start in range(0, 61, size)]
        assert_array_equal(np.flatnonzero(np.concatenate(parts)), test)


@each_pair
@pytest.mark.parametrize("form", ["array", "frame", "sparse"])
@pytest.mark.parametrize("scoring", [None, lambda model, X, y: model.score(X, y)], ids=["own", "f"])
def test_other_inputs_give_the_same_scores(kind, selecting, form, scoring):
    X, y = make(kind)
    expected = selecting(MUS, cv=3, **TIGHT).fit(X, y)
    if form == "array":
        X, y = da.from_array(X, (35, 8)), da.from_array(y, 50)
    else:
        X = dd.from_pandas(pd.DataFrame(X), 4) if form == "frame" else sp.coo_matrix(X)
    model = selecting(MUS, cv=3, scoring=scoring, **TIGHT).fit(X, y)
    assert_allclose(model.cv_scores_, expected.cv_scores_, atol=2e-4)


@each_pair
@best_at_an_end
def test_selection_on_a_cluster_reads_the_data_once(client, kind, selecting, tmp_path):
    X, y = make(kind)

    def read(block):
        with open(tmp_path / "reads", "a") as file:
            file.write("x")
        return block

    lazy = da.from_array(X, (30, 8)).map_blocks(read, meta=X[:0])
    model = selecting([0.01, 2], cv=2, tol=1e-3).fit(lazy, y)
    assert model.mu_ == 2
    assert (tmp_path / "reads").read_text() == "xxxx"


def test_each_folds_statistics_are_computed_once(monkeypatch):
    calls, compute = [], gram.normal_equations
    monkeypatch.setattr(gram, "normal_equations", lambda *args: calls.append(1) or compute(*args))
    RegressorCV(10, cv=4).fit(*make(Regressor))
    assert len(calls) == 4 + 1


def test_groups_and_weights():
    (X, Y), groups, w = make(Regressor), np.arange(120) % 7, np.arange(120) % 3
    model = RegressorCV(MUS, cv=GroupKFold(3), **TIGHT).fit(X, Y, w, groups)
    train, test = next(GroupKFold(3).split(X, Y, groups))
    cold = Regressor(MUS[1], **TIGHT).fit(X[train], Y[train], w[train])
    assert model.cv_scores_[1, 0] == pytest.approx(cold.score(X[test], Y[test], w[test]), abs=1e-4)


@each_pair
def test_the_automatic_grid_follows_the_scale_and_brackets_the_best(kind, selecting):
    X, y = make(kind, n=200, d=30)
    scoring = None if kind is Regressor else "neg_log_loss"
    small, large = (selecting(8, scoring=scoring).fit(X * scale, y) for scale in (1e-3, 1e3))
    assert_allclose(small.mus_, 1e6 * large.mus_, rtol=1e-2)
    assert small.mus_[0] < small.mu_ < small.mus_[-1]


@pytest.mark.parametrize("kind", [Regressor, Classifier])
def test_every_model_of_a_path_is_certified(kind):
    (X, y), template = make(kind), kind()
    path = trace_norm_path(template, da.from_array(X, (50, 8)), y, mus=6)
    assert len(path) == 6
    assert not hasattr(template, "n_features_in_")
    assert all(np.diff([model.mu for model in path]) > 0)
    for model in path:
        audit = Audit(model, X, y)
        assert audit.gap <= 1e-4 * audit.at_zero


@each_pair
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"mus": mus}, "'mus' .* non-empty") for mus in ([], 0, [1, -1], 0.5, [[1]], np.ones(0))),
        ({"cv": 1}, "'cv'"),
        ({"cv": 500}, "n_samples=120"),
        ({"cv": []}, "no split"),
        ({"cv": [([0, 500], [1])]}, "names rows"),
        ({"scoring": "best"}, "'scoring'"),
        ({"mus": 1, "scoring": lambda *_: np.nan}, "NaN on every fold"),
    ],
)
def test_bad_settings(kind, selecting, options, message):
    with pytest.raises(ValueError, match=message):
        selecting(**options).fit(*make(kind))


@pytest.mark.parametrize("estimator", [Regressor(alpha=1), RegressorCV(), "ridge"], ids=str)
def test_a_path_needs_an_estimator_with_a_radius(estimator):
    with pytest.raises(ValueError, match=r"alpha|estimator must be"):
        trace_norm_path(estimator, *make(Regressor))


def test_a_class_rarer_than_the_folds_is_named():
    X, y = make(Classifier, m=2)
    y = np.where(np.arange(120) == 7, "odd", np.array(["a", "b"])[y])
    with pytest.warns(UserWarning, match="'odd' has only 1 members.*cv=3"):
        model = ClassifierCV(MUS, cv=3).fit(X, y)
    assert list(model.classes_) == ["a", "b", "odd"]
    assert model.gap_ <= 1e-4 * Audit(model, X, y).at_zero


def usable_scorers(kind):
    """Return the named scorers that GridSearchCV can use on this kind of estimator."""
    X, y = scored_data(kind)
    model, names = kind(1).fit(X, y), []
    for name in get_scorer_names():
        with contextlib.suppress(ValueError, AttributeError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            get_scorer(name)(model, X, y)
            names.append(name)
    return names


def scored_data(kind):
    X, y = make(kind, m=3)
    return pd.DataFrame(X).add_prefix("x"), pd.Series(y if y.ndim == 1 else 20 + y[:, 0])


@each_pair
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_named_scorer_on_a_dask_frame_with_weights(kind, selecting):
    (X, y), w, names = scored_data(kind), pd.Series(1.0 + np.arange(120) % 3), usable_scorers(kind)
    splits = list((StratifiedKFold if kind is Classifier else KFold)(2).split(X, y))
    models = [kind(3, **TIGHT).fit(X.iloc[a], y[a], w[a]) for a, _ in splits]
    assert len(names) > 12
    for name in (name for name in names if "ovo" not in name):  # those refuse weights
        scorer = get_scorer(name)
        weighted = "sample_weight" in inspect.signature(scorer._score_func).parameters
        wanted = [
            scorer(model, X.iloc[b], y[b], **{"sample_weight": w[b]} if weighted else {})
            for model, (_, b) in zip(models, splits, strict=True)
        ]
        model = selecting([3], cv=2, scoring=name, **TIGHT)
        model.fit(*(dd.from_pandas(part, 3) for part in (X, y, w)))
        assert_allclose(model.cv_scores_[0], wanted, atol=1e-3, err_msg=name)


def test_a_plain_callable_gets_frames_and_a_warning_about_weights(scheduler):
    def by_first_column(model, X, y):
        return -mean_absolute_error(y, model.predict(X), sample_weight=np.asarray(X["x0"]) ** 2)

    (X, y), model = scored_data(Regressor), RegressorCV([1, 3], cv=2, scoring=by_first_column)
    wanted = GridSearchCV(Regressor(**TIGHT), {"mu": [1, 3]}, cv=2, scoring=by_first_column)
    with dask.config.set(scheduler="threads"):
        wanted.fit(X, y)
    with pytest.warns(UserWarning, match="does not take sample_weight"):
        model.set_params(**TIGHT).fit(dd.from_pandas(X, 3), dd.from_pandas(y, 3), np.ones(120))
    assert_allclose(model.cv_scores_, fold_scores(wanted), atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*members")
def test_a_class_that_a_fold_lacks_is_scored_with_all_the_classes():
    X, y = make(Classifier, m=3)
    y[7] = 3
    model = ClassifierCV([2], cv=2, scoring="neg_log_loss", **TIGHT).fit(X, y)
    splits = StratifiedKFold(2).split(X, y)
    fold, (train, test) = next((i, s) for i, s in enumerate(splits) if 7 in s[0])
    chances = Classifier(2, **TIGHT).fit(X[train], y[train]).predict_proba(X[test])
    assert model.cv_scores_[0, fold] == pytest.approx(
        np.log(chances[range(60), y[test]]).mean(), 1e-3
    )


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_named_scorer_skips_missing_targets(wrap):
    X, Y = make(Regressor)
    Y[np.arange(Y.size).reshape(Y.shape) % 7 == 0] = np.nan
    own, named = (
        RegressorCV(MUS, cv=3, scoring=scoring, missing_targets="ignore", **TIGHT).fit(X, wrap(Y))
        for scoring in (None, "r2")
    )
    assert_allclose(named.cv_scores_, own.cv_scores_)


class ByValues:
    def get_n_splits(self, *args, **kwargs):
        return 2

    def split(self, X, y, groups=None):
        for values in (np.asarray(X["x0"]), np.asarray(y)):
            yield (
                np.flatnonzero(values < np.median(values)),
                np.flatnonzero(values >= np.median(values)),
            )


@pytest.mark.parametrize(
    "cv", [ByValues(), StratifiedKFold(2), GroupKFold(2)], ids=["own", "y", "groups"]
)
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_splitters_read_x_y_and_lazy_groups(cv):
    X, y = scored_data(Regressor)
    table = X.assign(
        y=np.round(y).clip(19, 21) if isinstance(cv, StratifiedKFold) else y, g=X.index % 7
    )
    search = GridSearchCV(Regressor(**TIGHT), {"mu": MUS}, cv=cv).fit(X, table.y, groups=table.g)
    frame = dd.from_pandas(table, 3)
    if not isinstance(cv, StratifiedKFold):  # the other two do not depend on the order of rows
        frame = frame.map_partitions(lambda part: part.sample(frac=1), meta=table)
    model = RegressorCV(MUS, cv=cv, **TIGHT).fit(frame[list(X)], frame.y, groups=frame.g)
    assert_allclose(model.cv_scores_, fold_scores(search), atol=1e-3)


def test_metadata_is_routed_to_the_loss_the_splitter_and_the_scorer():
    (X, Y), w = make(Regressor), 1.0 + np.arange(120) % 3
    metadata = {"groups": np.arange(120) % 7, "sample_weight": w, "cost": w[::-1] ** 3}
    with config_context(enable_metadata_routing=True):
        scorer = get_scorer("r2").set_score_request(sample_weight="cost")
        options = {"cv": GroupKFold(2), "scoring": scorer}
        single = Regressor(**TIGHT).set_fit_request(sample_weight=True)
        search = GridSearchCV(single, {"mu": MUS}, **options).fit(X, Y, **metadata)
        model = RegressorCV(MUS, **options, **TIGHT).set_fit_request(sample_weight=True)
        make_pipeline(model).fit(X, Y, **metadata)
    assert_allclose(model.cv_scores_, fold_scores(search), atol=1e-3)
    with pytest.raises(TypeError, match="enable_metadata_routing"):
        model.fit(X, Y, **metadata)


def shops(n):
    """Return rows whose class hangs on their shop, which is one-hot, and the shops."""
    rng = np.random.default_rng(0)
    shop = rng.integers(9, size=n)
    X = np.c_[rng.standard_normal((n, 3)), np.eye(9)[shop]]
    scores = X @ np.r_[0.2 * rng.standard_normal((3, 4)), 1.5 * rng.standard_normal((9, 4))]
    return X, scores + rng.gumbel(size=scores.shape), shop


@pytest.mark.filterwarnings("ignore:The best of mus")
@pytest.mark.parametrize("n", [600, 60_000])
@pytest.mark.parametrize("loss", ["classes", "squared_error", "huber", "poisson"])
def test_a_folds_models_do_not_depend_on_its_test_rows(n, loss):
    X, scores, shop = shops(n)
    train, test = next(GroupKFold(3).split(X, groups=shop))
    y = scores.argmax(axis=1) if loss == "classes" else np.floor(np.abs(scores))
    options = {"class_weight": "balanced"} if loss == "classes" else {"loss": loss}
    kind, seen = ClassifierCV if loss == "classes" else RegressorCV, []

    def note(model, X, y):
        seen.append(np.c_[model.coef_, model.intercept_])
        return 0.0

    model = kind([0.3, 3], cv=[(train, test)], scoring=note, standardize=True, **options)
    model.set_params(random_state=0).fit(X, y)
    X[test], y[test] = 3 * X[test] + 1, y[test[::-1]]
    model.fit(X, y)
    assert_allclose(seen[:2], seen[2:], atol=1e-7)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_fold_that_lacks_a_class_is_fitted_as_without_it(fit_intercept):
    X, scores, _ = shops(20_000)
    y, is_early = scores.argmax(axis=1), np.arange(20_000) < 8000
    y[is_early] = scores[is_early, :3].argmax(axis=1)
    model = Classifier(30, fit_intercept=fit_intercept, random_state=0)
    fold, alone = clone(model).fit(X, y, is_early), model.fit(X[is_early], y[is_early])
    assert_allclose(fold.predict_proba(X)[:, :3], alone.predict_proba(X), atol=0.01)
    assert fold.history_["passes"][-1] < 2 * alone.history_["passes"][-1]
