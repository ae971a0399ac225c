"""Matrix completion: error and speed on MovieLens beside Surprise, and memory at scale."""

import itertools
import time
from functools import partial

import data
import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.model_selection import train_test_split
from threadpoolctl import threadpool_limits
from timing import CPU_COUNT, PeakMemory, best_time, row, run_parts

from dfwlearn import TraceNormMatrixCompletion as Completion

STARS = 0.5, 5
MUS = 100, 200, 400, 800, 1600
ALS_GRID = [
    {"factors": f, "regularization": r, "alpha": a}
    for f in (32, 128)
    for r, a in ((10, 1), (50, 5))
]
SURPRISE_GRID = {
    "n_epochs": (20, 50, 100),
    "lr_all": (0.005, 0.01),
    "reg_all": (0.02, 0.05, 0.1, 0.15),
}


def error(model, pairs, ratings):
    return float(np.sqrt(np.mean((model.predict_entries(*pairs.T) - ratings) ** 2)))


def ours(pairs, ratings, **options):
    return Completion(clip=STARS, random_state=0, **options).fit_entries(*pairs.T, ratings)


class SurpriseSVD:
    """Surprise's biased factorisation by SGD, asked as our model is. It too clips to the scale."""

    def __init__(self, pairs, ratings, **options):
        import surprise

        table = pd.DataFrame(pairs).assign(rating=ratings)
        loaded = surprise.Dataset.load_from_df(table, surprise.Reader(rating_scale=STARS))
        self.svd = surprise.SVD(random_state=0, **options).fit(loaded.build_full_trainset())
        self.rank_ = self.svd.n_factors

    def predict_entries(self, users, films):
        return np.array([self.svd.predict(*pair).est for pair in zip(users, films, strict=True)])


def _found_share(recommend, train, test):
    """Return the mean share of a user's held-out favourites in their top 10, out of at most 10."""
    liked = test[test.rating >= 4].groupby("user").film.agg(set)
    lists = recommend(liked.index.to_numpy(), (train.user, train.film))
    return float(
        np.mean([len(a & set(b)) / min(len(a), 10) for a, b in zip(liked, lists, strict=True)])
    )


def clicks():
    """Every training rating counts as a click. ALS is tuned on the held-out films themselves."""
    from implicit.als import AlternatingLeastSquares

    X, y, X_test, y_test = data.movielens()
    table = pd.DataFrame(np.vstack([X, X_test]), columns=["user", "film"])
    train, test = train_test_split(
        table.assign(rating=np.append(y, y_test)), test_size=0.2, random_state=0
    )
    matrix = sp.csr_matrix((np.ones(len(train), np.float32), (train.user, train.film)))

    def popular(users, _):
        return np.argsort(-(matrix.sum(axis=0).A * (1 - matrix[users].toarray())), axis=1)[:, :10]

    row("popularity", _found_share(popular, train, test))
    for unlisted, values in ("zero", None), ("missing", train.rating):
        fit = partial(Completion(unlisted=unlisted).fit_entries, train.user, train.film, values)
        seconds, model = best_time(fit, 1)
        share = _found_share(lambda users, seen, m=model: m.recommend(users, 10, seen), train, test)
        row(
            f"unlisted={unlisted}", share, seconds, f"rank {model.rank_}", f"{model.n_iter_} epochs"
        )
    for options in [{}, *ALS_GRID]:

        def fit_als(options=options):
            als = AlternatingLeastSquares(random_state=0, **options)
            als.fit(matrix, show_progress=False)
            return _found_share(
                lambda users, _: als.recommend(users, matrix[users])[0], train, test
            )

        with threadpool_limits(1, "blas"):  # as implicit asks; it has threads of its own
            started, share = time.perf_counter(), fit_als()
        row("ALS", share, time.perf_counter() - started, options)


def movielens():
    """Each search holds out the same tenth of the training ratings. Times include loading."""
    X, y, *test = data.movielens()
    inner, held, inner_y, held_y = train_test_split(X, y, test_size=0.1, random_state=0)

    def search_ours():
        model, errors = Completion(clip=STARS, tol=1e-2, warm_start=True, random_state=0), {}
        for mu in MUS:
            model.set_params(mu=mu).fit_entries(*inner.T, inner_y)
            errors[mu] = error(model, held, held_y)
        return {"mu": min(errors, key=errors.get)}

    def search_surprise():
        values = itertools.product(*SURPRISE_GRID.values())
        grid = [dict(zip(SURPRISE_GRID, point, strict=True)) for point in values]
        return min(grid, key=lambda o: error(SurpriseSVD(inner, inner_y, **o), held, held_y))

    def report(name, fit, options, searched=""):
        seconds, model = best_time(lambda: fit(X, y, **options), 2, None if fit is ours else [1])
        settings = ", ".join(f"{key}={value:g}" for key, value in options.items())
        row(name, settings, model.rank_, f"{error(model, *test):.4f}", seconds, searched)

    row("model", "settings", "rank", "test RMSE", "fit (s)", "search (s)")
    report("offsets alone", ours, {"mu": 1e-9})
    report("dfwlearn, default", ours, {})
    seconds, best = best_time(search_ours, 1, [CPU_COUNT])
    report("dfwlearn, tuned", ours, best, seconds)
    report("dfwlearn, tuned, rough", ours, best | {"tol": 1e-2}, seconds)
    report("Surprise SVD, default", SurpriseSVD, {})
    seconds, best = best_time(search_surprise, 1, [1])
    report("Surprise SVD, tuned", SurpriseSVD, best, seconds)


def ten_million():
    n, m, count, rng = 70_000, 10_000, 10**7, np.random.default_rng(0)
    P, Q = rng.standard_normal((n, 10)) / 10**0.5, rng.standard_normal((m, 10))
    with PeakMemory() as memory:
        A = sp.random(n, m, count / n / m, "csr", random_state=rng)
        for i, (a, b) in enumerate(zip(A.indptr, A.indptr[1:], strict=False)):
            A.data[a:b] = 3 + Q[A.indices[a:b]] @ P[i] + 0.5 * rng.standard_normal(b - a)
        seconds, model = best_time(lambda: Completion(5e4, random_state=0).fit(A), 1, [CPU_COUNT])
        pairs = rng.integers((n, m), size=(10**5, 2))
        missed = error(model, pairs, 3 + (P[pairs[:, 0]] * Q[pairs[:, 1]]).sum(axis=1))
    row(f"rank {model.rank_}", seconds, f"RMSE {missed:.2f}", f"{memory.peak / 1e9:.2f} GB")


if __name__ == "__main__":
    run_parts(clicks, movielens, ten_million)
