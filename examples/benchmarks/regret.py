"""What `mu="auto"` loses beside the best mu, on generated problems and on spoiled real ones.

A model's skill is the share of the test deviance that it explains. Its regret is what the best of
a grid of radii gains on that, as judged by the test rows themselves.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import data
import numpy as np
from scipy.special import expit, xlogy
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from timing import row, run_parts

import dfwlearn

LOSSES = "classes", "tags", "squared_error", "huber", "poisson", "tweedie"
TROUBLES = (
    *("none", "uneven weights", "whole uneven weights", "one heavy row", "weights that follow X"),
    *("few rows", "outlying rows", "copied rows", "few distinct rows"),
)
GROUPED_LOSSES = "tags", "squared_error", "poisson"
GROUPED_TROUBLES = "none", "uneven groups", "rare", "uneven weights"
N_TEST = 5000
LARGE = 0.04


class Problem(NamedTuple):
    loss: str
    trouble: str
    model: Any
    train: tuple[Any, Any, Any]
    test: tuple[Any, Any]


def _targets(loss: str, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if loss == "classes":
        return (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    if loss == "tags":
        return (rng.random(scores.shape) < expit(scores - 1)).astype(int)
    if loss in ("squared_error", "huber"):
        return scores + rng.standard_t(3 if loss == "huber" else 100, scores.shape)
    means = np.exp(3 * np.tanh(scores / 9) + rng.normal(1, 1.5, scores.shape[1]))
    counts = rng.poisson(means).astype(float)
    return counts if loss == "poisson" else rng.gamma(2 * counts, 0.5)


def _weights(trouble: str, X: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    uneven = rng.lognormal(0, rng.choice([1.5, 3]), len(X))
    return {
        "uneven weights": uneven,
        "whole uneven weights": np.ceil(uneven),
        "one heavy row": np.append(len(X) / 2 + 0.5, np.ones(len(X) - 1)),
        "weights that follow X": np.exp(1.5 * scale(X[:, 0])),
    }.get(trouble)


def draw(seed: int, most_rows: int = 3000) -> Problem:
    """Return a problem. Consecutive seeds go through every loss with every trouble."""
    rng = np.random.default_rng(seed)
    loss, trouble = LOSSES[seed % len(LOSSES)], TROUBLES[seed // len(LOSSES) % len(TROUBLES)]
    d, m, rank = (int(rng.choice(each)) for each in ([8, 25, 70], [3, 8, 20], [1, 3, 20]))
    n = 100 if trouble == "few rows" else int(rng.integers(300, most_rows))
    X = rng.standard_normal((n + N_TEST, d)) / np.arange(1, d + 1) ** rng.choice([0, 0.5])
    if trouble == "outlying rows":
        X /= np.sqrt(rng.chisquare(4, (len(X), 1)) / 4)
    if trouble == "few distinct rows":
        X = 1.0 * (X[:, :4] > 0)
    scores = (X - X.mean(axis=0)) @ rng.standard_normal((X.shape[1], rank))
    scores = scores @ rng.standard_normal((rank, m))
    y = _targets(loss, scores * rng.choice([0.5, 1.5, 4]) / scores.std(), rng)
    rows = rng.integers(n, size=n) if trouble == "copied rows" else np.arange(n)
    kinds = {
        "classes": dfwlearn.TraceNormMultinomialClassifier(),
        "tags": dfwlearn.TraceNormMultiLabelClassifier(),
    }
    model = kinds.get(loss, dfwlearn.TraceNormMultiTaskRegressor(loss=loss))
    train = X[rows], y[rows], _weights(trouble, X[rows], rng)
    return Problem(loss, trouble, model.set_params(random_state=0), train, (X[n:], y[n:]))


def draw_groups(seed: int) -> Problem:
    """Return a long table, whose first column has the groups."""
    rng = np.random.default_rng(seed)
    loss = GROUPED_LOSSES[seed % len(GROUPED_LOSSES)]
    trouble = GROUPED_TROUBLES[seed // len(GROUPED_LOSSES) % len(GROUPED_TROUBLES)]
    n_groups, d = int(rng.choice([15, 60, 300])), int(rng.choice([2, 6]))
    n = min(max(n_groups * int(rng.choice([3, 10, 40])), 300), 5000)
    sizes = rng.lognormal(0, 1.5 * (trouble == "uneven groups"), n_groups)
    groups = rng.choice(n_groups, n + N_TEST, p=sizes / sizes.sum())
    X = rng.standard_normal((len(groups), d))
    slopes = rng.standard_normal((n_groups, 2)) @ rng.standard_normal((2, d))
    slopes = (rng.standard_normal(d) + rng.choice([0, 0.5, 1]) * slopes) / np.sqrt(d)
    levels = rng.choice([0, 0.7, 2]) * rng.standard_normal(n_groups) - 4 * (trouble == "rare")
    scores = ((X * slopes[groups]).sum(axis=1) + levels[groups])[:, None]
    y, X = _targets(loss, scores + (loss == "tags"), rng)[:, 0], np.column_stack([groups, X])
    model = (
        dfwlearn.TraceNormGroupedClassifier(group_column=0, random_state=0)
        if loss == "tags"
        else dfwlearn.TraceNormGroupedRegressor(group_column=0, loss=loss, random_state=0)
    )
    train = X[:n], y[:n], _weights(trouble, X[:n, 1:], rng)
    return Problem(loss, trouble, model, train, (X[n:], y[n:]))


def skill(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    """Return the share of the deviance that a model explains, and at least -1."""
    if not is_classifier(model):
        return max(model.score(X, y), -1)
    if y.ndim == 2:
        scores, shares = model.decision_function(X), y.mean(axis=0)
        null = -(xlogy(shares, shares) + xlogy(1 - shares, 1 - shares)).sum()
        return max(1 - (np.logaddexp(0, scores) - y * scores).mean(axis=0).sum() / null, -1)
    X, y = X[np.isin(y, model.classes_)], y[np.isin(y, model.classes_)]
    shares = np.unique(y, return_counts=True)[1] / len(y)
    loss = log_loss(y, model.predict_proba(X), labels=model.classes_)
    return max(1 + loss / xlogy(shares, shares).sum(), -1)


def regret(problem: Problem) -> float:
    """Return what the best radius, in a grid of doublings, gains on the automatic one."""
    automatic = skill(clone(problem.model).fit(*problem.train), *problem.test)
    rough = clone(problem.model).set_params(tol=1e-3)
    path = dfwlearn.trace_norm_path(
        rough, *problem.train[:2], mus=2.0 ** np.arange(-4, 10), sample_weight=problem.train[2]
    )
    return max(max(skill(model, *problem.test) for model in path) - automatic, 0.0)


def grouped_regret(problem: Problem) -> float:
    """Return the same of a grouped model, which has no path."""
    model = clone(problem.model).fit(*problem.train)
    automatic, radii = skill(model, *problem.test), model.mu_ * 2.0 ** np.arange(-2, 2.5, 0.5)
    skills = [skill(model.set_params(mu=mu).fit(*problem.train), *problem.test) for mu in radii]
    return max(max(skills) - automatic, 0.0)


def grouped() -> None:
    """Print the regrets of six long tables for each loss and trouble."""
    problems = map(draw_groups, range(6 * len(GROUPED_LOSSES) * len(GROUPED_TROUBLES)))
    losses, regrets = map(
        np.array, zip(*((p.loss, grouped_regret(p)) for p in problems), strict=True)
    )
    row("loss", "problems", f"lose more than {LARGE}", "mean regret", "largest")
    for name in GROUPED_LOSSES:
        own = regrets[losses == name]
        row(name, len(own), int((own > LARGE).sum()), float(own.mean()), float(own.max()))


def generated() -> None:
    """Print the regrets of four problems for each loss and trouble."""
    problems = map(draw, range(4 * len(LOSSES) * len(TROUBLES)))
    troubles, regrets = map(np.array, zip(*((p.trouble, regret(p)) for p in problems), strict=True))
    row("trouble", "problems", f"lose more than {LARGE}", "mean regret", "largest")
    for name in *TROUBLES, "all":
        own = regrets[(troubles == name) | (name == "all")]
        row(name, len(own), int((own > LARGE).sum()), float(own.mean()), float(own.max()))


def _spoiled(X: np.ndarray, y: np.ndarray) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    rng = np.random.default_rng(0)
    for sigma in 1, 2, 3:
        yield (X, y, rng.lognormal(0, sigma, len(y))), {}
    yield (X, np.append("stray", y[1:])), {"class_weight": "balanced"}
    few = np.concatenate([np.flatnonzero(y == label)[:3] for label in np.unique(y)])
    yield (X[few], y[few]), {}


def real() -> None:
    """Print our accuracy and LogisticRegression's on each set of classes."""
    row("data", "weights of sigma 1", "2", "3", "a stray label", "3 rows a class")
    for name, (X, y) in data.panel("classes").items():
        X, X_test, y, y_test = train_test_split(scale(X), y, random_state=0, stratify=y)
        cells = []
        for train, options in _spoiled(X, y):
            ours = dfwlearn.TraceNormMultinomialClassifier(random_state=0, **options)
            models = ours, LogisticRegression(max_iter=1000, **options)
            cells.append(", ".join(f"{m.fit(*train).score(X_test, y_test):.2f}" for m in models))
        row(name, *cells)


def few_shot() -> None:
    """Print the mean confidence and the accuracy with a few rows of each intent of CLINC150."""
    split, rng = data.clinc(), np.random.default_rng(0)
    row("rows a class", "confidence", "accuracy")
    for count in 2, 3, 5:
        members = (np.flatnonzero(split.y == label) for label in np.unique(split.y))
        rows = np.concatenate([rng.permutation(each)[:count] for each in members])
        model = dfwlearn.TraceNormMultinomialClassifier(random_state=0)
        model.fit(split.X[rows], split.y[rows])
        confidence = float(model.predict_proba(split.X_test).max(axis=1).mean())
        row(count, confidence, model.score(split.X_test, split.y_test))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(generated, grouped, real, few_shot)
