"""Metric learning on the PSD cone."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from expected import many_classes
from hypothesis import given
from hypothesis import strategies as st
from problems import AWKWARD, awkward
from scipy.spatial.distance import pdist
from scipy.special import logsumexp, softmax
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from user_tasks import cvxpy_least

from dfwlearn import TraceNormMetricLearner as Learner
from dfwlearn import TraceNormMultinomialClassifier
from dfwlearn.engine.layout import Dealt
from dfwlearn.kernels.matrix_loss import Factored
from dfwlearn.models.metric.chunk import NeighbourChunk


def blobs(n=24, d=4, classes=3, seed=0):
    """Return rows sorted by class, which only the first two features tell."""
    rng, y = np.random.default_rng(seed), np.arange(n) * classes // n
    X = rng.standard_normal((n, d))
    X[:, :2] = 0.4 * X[:, :2] + np.column_stack([np.cos(2 * y), np.sin(2 * y)])
    return X, y


def terms(X, y, k=3):
    """Yield the weight of each anchor and target, their difference, and those to the rivals."""
    for i, x in enumerate(X):
        mates = [j for j in np.argsort(((X - x) ** 2).sum(axis=1)) if j != i and y[j] == y[i]][:k]
        for j in mates:
            yield 1 / len(mates), x - X[j], x - X[y != y[i]]


def loss_and_gradient(M, X, y):
    loss, G = 0.0, np.zeros_like(M)
    for weight, near, far in terms(X, y):
        margins = np.append(near @ M @ near - ((far @ M) * far).sum(axis=1), 0)
        p = softmax(margins)[:-1]
        loss += weight * logsumexp(margins)
        G += weight * (p.sum() * np.outer(near, near) - far.T @ (far * p[:, None]))
    return loss, G


def true_gap(model, X, y):
    M = model.get_mahalanobis_matrix()
    loss, G = loss_and_gradient(M, X, y)
    return loss, np.vdot(G, M) + model.mu_ * max(-np.linalg.eigvalsh(G)[0], 0)


@pytest.mark.parametrize("form", [{"mu": 0.5}, {"mu": 5}, {"alpha": 2}], ids=str)
def test_the_optimum_matches_cvxpy(form):
    X, y = blobs(15)

    def loss(cp, M):
        return sum(
            w * cp.log_sum_exp(cp.hstack([a @ M @ a - cp.sum(cp.multiply(B @ M, B), axis=1), [0]]))
            for w, a, B in terms(X, y)
        )

    model = Learner(tol=1e-8, random_state=0, **form).fit(X, y)
    value = true_gap(model, X, y)[0] + form.get("alpha", 0) * model.mu_
    assert value == pytest.approx(cvxpy_least(loss, (4, 4), "psd", **form), abs=1e-5)


@pytest.mark.parametrize("solver", ["corrective", "vanilla", "away", "pairwise"])
def test_the_gap_is_true_after_a_few_epochs(solver):
    X, y = blobs()
    model = Learner(3, solver=solver, max_iter=6, tol=0, random_state=0).fit(X, y)
    loss, gap = true_gap(model, X, y)
    assert (model.history_["objective"][-1], model.gap_) == pytest.approx((loss, gap), abs=1e-8)
    assert loss < 0.5 * loss_and_gradient(np.zeros((4, 4)), X, y)[0]


@pytest.mark.parametrize("name", [name for name in AWKWARD if name not in ("digits", "cancer")])
@pytest.mark.slow
def test_awkward_data_is_certified(name):
    X, y = awkward(TraceNormMultinomialClassifier, name)
    X = X[:, :200]
    model = Learner(random_state=0).fit(X, y)
    loss, gap = true_gap(model, X, y)
    assert min(gap, loss) <= 1.01e-4 * loss_and_gradient(np.zeros((X.shape[1],) * 2), X, y)[0]


def test_the_kernels_agree_with_finite_differences_across_groups():
    X, y = blobs(1100, 3, 5)
    chunk, rng = NeighbourChunk.of(0, X, y, 2), np.random.default_rng(0)
    P, D = rng.standard_normal((3, 2)), np.array([[1, 2, 0], [2, 0, -1], [0, -1, 1.0]])
    M, h = P @ P.T, 1e-4
    low, mid, high = (chunk.linearize(Factored(M + t * D))[0] for t in (-h, 0, h))
    wanted = [mid, (high - low) / (2 * h), (high - 2 * mid + low) / h**2]
    np.testing.assert_allclose(chunk.along(Factored(P, P), Factored(D)), wanted, rtol=1e-4)
    G = chunk.visible_gradient(Factored(M))[1]
    assert np.vdot(G, D) == pytest.approx(wanted[1], rel=1e-5)
    np.testing.assert_allclose(chunk.evaluate(P, P, np.float32)[1], G @ P, rtol=1e-3)


def test_transform_turns_the_metric_into_the_euclidean_one():
    X, y = blobs(60)
    model = Learner(random_state=0).fit(X, y)
    wanted = pdist(X, "mahalanobis", VI=model.get_mahalanobis_matrix())
    np.testing.assert_allclose(pdist(model.transform(X)), wanted)
    assert model.set_params(warm_start=True, tol=1e-3).fit(X, y).n_iter_ == 1


def test_unscaled_wine_is_classified_far_better_than_by_euclidean_distance():
    pipeline = make_pipeline(Learner(random_state=0), KNeighborsClassifier(3))
    assert cross_val_score(pipeline, *load_wine(return_X_y=True)).mean() > 0.93  # against 0.70


def test_chunks_of_one_class_each_give_the_same_metric(scheduler):
    X, y = blobs(4200, 5)
    options = {"mu": 4, "tol": 1e-5, "random_state": 0}
    wanted = Learner(**options).fit(X, y).get_mahalanobis_matrix()
    assert np.diag(wanted)[:2].min() > 2 * np.diag(wanted)[2:].max()
    lazy = da.from_array(X, (1400, 3)), da.from_array(np.array(list("abc"))[y], 700)
    model = Learner(**options).fit(*lazy)
    np.testing.assert_allclose(model.get_mahalanobis_matrix(), wanted, atol=1e-3)
    assert isinstance(model.transform(lazy[0]), da.Array)


def test_sparse_input_gives_the_same_metric():
    X, y = blobs(60)
    X[X < -0.5] = 0
    dense, sparse = (Learner(3, tol=1e-9).fit(A, y) for A in (X, sp.csr_matrix(X)))
    wanted = dense.get_mahalanobis_matrix()
    np.testing.assert_allclose(sparse.get_mahalanobis_matrix(), wanted, atol=1e-5)


@given(st.lists(st.integers(0, 5000), min_size=1, max_size=6).filter(any))
def test_dealing_keeps_every_row_once_whatever_the_chunks(sizes):
    def blocks(sizes):
        layout = Dealt({"X": [(size, 8 * size) for size in sizes]})
        pieces = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        spans = [layout.spans("X", pieces, *rows) for rows in layout.ranges(2)]
        return [np.concatenate([piece[a:b] for piece, a, b in block]).tolist() for block in spans]

    found = blocks(sizes)
    assert found == blocks([sum(sizes)])
    assert sorted(row for block in found for row in block) == list(range(sum(sizes)))
    assert max(map(len, found)) <= Dealt.ROWS + 16


@many_classes
def test_mistakes_are_named():
    X, y = blobs()
    for data, options, message in [
        ((X, 0 * y), {}, "only one class"),
        ((X, np.arange(24)), {}, "at least 2 members"),
        ((X, y + 0.5), {}, "continuous"),
        ((X * np.nan, y), {}, "NaN"),
        ((X, y), {"n_neighbors": 0}, "n_neighbors"),
        ((sp.eye(24, 10**6), y), {}, "TruncatedSVD"),
    ]:
        with pytest.raises(ValueError, match=message):
            Learner(**options).fit(*data)
