"""The losses for counts and outliers, with no argument but `loss`, beside scikit-learn's."""

import warnings
from functools import partial

import data
import numpy as np
import scipy.sparse as sp
from defaults import splits
from kernels import best_of_each, both_passes
from sklearn.linear_model import PoissonRegressor, TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from timing import CPU_COUNT, best_time, row, run_parts

from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.losses.likelihoods import Logistic
from dfwlearn.kernels.losses.tweedie import Poisson
from dfwlearn.kernels.moments import column_moments

ALPHAS = np.logspace(-5, 0, 6)


def explained(split, predictions, power):
    """Return the share of the held-out deviance of the training means that is explained."""
    means = np.broadcast_to(split.y.mean(axis=0), predictions.shape)
    ours, null = (
        mean_tweedie_deviance(split.y_test.ravel(), np.maximum(A, 1e-9).ravel(), power=power)
        for A in (predictions, means)
    )
    return 1 - ours / null


def counts():
    row("data", "targets", "D2", "seconds", "rank", "peer's D2", "peer's seconds")
    for load in (data.portal, data.pizzas):
        split = load()
        seconds, model = best_time(partial(Regressor(loss="poisson").fit, *split[:2]))
        search = GridSearchCV(PoissonRegressor(solver="newton-cholesky"), {"alpha": ALPHAS}, cv=3)
        each = MultiOutputRegressor(search, n_jobs=-1)
        theirs, peer = best_time(partial(each.fit, *split[:2]), 1, [CPU_COUNT])
        first, second = (explained(split, one.predict(split.X_test), 1) for one in (model, peer))
        row(load.__name__, split.y.shape[1], first, seconds, model.rank_, second, theirs)


def tweedie():
    """The peer has the one alpha that is best on the held-out rows."""
    row("data", "D2", "seconds", "peer's D2")
    for load in (data.portal, data.pizzas):
        split = load()
        seconds, model = best_time(partial(Regressor(loss="tweedie").fit, *split[:2]), 1)
        peers = (TweedieRegressor(power=1.5, alpha=a, solver="newton-cholesky") for a in ALPHAS)
        fits = [model, *(MultiOutputRegressor(peer, n_jobs=-1).fit(*split[:2]) for peer in peers)]
        scores = [explained(split, fit.predict(split.X_test), 1.5) for fit in fits]
        row(load.__name__, scores[0], seconds, max(scores[1:]))


def with_outliers(Y, rng):
    """Move 5% of the entries by 10 to 50 standard deviations, either way."""
    moves = rng.choice([-1, 1], Y.shape) * rng.uniform(10, 50, Y.shape) * Y.std(axis=0)
    return Y + moves * (rng.random(Y.shape) < 0.05)


def _outliers(scale_targets):
    row("data", "clean", "squared error with outliers", "Huber with outliers", "its passes")
    rng, table = np.random.default_rng(0), []
    for name, (X, Y) in data.panel("targets").items():
        scores = []
        for split in splits(X, Y, scale_targets, 2):
            dirty = with_outliers(split.y, rng)
            cases = ("squared_error", split.y), ("squared_error", dirty), ("huber", dirty)
            fits = [Regressor(loss=loss, random_state=0).fit(split.X, y) for loss, y in cases]
            each = [r2_score(split.y_test, fit.predict(split.X_test)) for fit in fits]
            scores.append([*each, fits[-1].history_["passes"][-1]])
        table.append(np.mean(scores, axis=0))
        row(name, *table[-1])
    row("mean", *np.mean(table, axis=0))


def outliers():
    _outliers(scale_targets=True)


def outliers_unscaled():
    _outliers(scale_targets=False)


def kernel():
    row("rows x features x targets", "rank", "counts", "logistic (ms)", "Poisson (ms)", "ratio")
    rng = np.random.default_rng(0)
    for n, d, m, rank in [(20_000, 100, 200, 10), (10_000, 500, 1000, 60)]:
        X = rng.standard_normal((n, d), np.float32)
        centre = column_moments(X, None).centre(True)
        labels = Chunk(X, sp.csr_matrix(rng.random((n, m)) < 0.02), None, Logistic(), m, centre)
        for mean in (0.02, 3):
            Y = Poisson().stored(rng.poisson(mean, (n, m)))
            chunks = labels, Chunk(X, Y, None, Poisson(), m, centre)
            times = best_of_each(*(both_passes(chunk, rank)[1] for chunk in chunks))
            kind = "sparse" if sp.issparse(Y) else "dense"
            row(f"{n} x {d} x {m}", rank, kind, *1e3 * np.array(times), times[1] / times[0])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The columns of")
    run_parts(counts, tweedie, outliers, outliers_unscaled, kernel)
