"""The kernels against finite differences, and the oracles against a dense SVD."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from dfwlearn.kernels import passes
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.losses.likelihoods import Logistic, Softmax
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Centre
from dfwlearn.kernels.observed import ObservedChunk, without_nan

N, D, M, R = 700, 6, 300, 2  # several tiles


def chunk_and_loss(name, rng, sparse):
    """Return a chunk, and its loss as a plain function of the scores."""
    X, w, Y = rng.standard_normal((N, D)), rng.random(N), rng.standard_normal((N, M))
    w = w if rng.random() < 0.5 else None
    mean, labels, none = rng.standard_normal(D), Y.argmax(axis=1), Centre(None, np.zeros(M))
    holes = np.where(rng.random((N, M)) < rng.choice([0.01, 0.1, 0.5]), Y, np.nan)
    kind, y, loss, centre, per_row = {
        "squared": (Chunk, Y, Squared, none, lambda S: ((S - Y) ** 2).sum(1) / 2),
        "softmax": (Chunk, labels, Softmax, None, lambda S: logsumexp(S, 1) - S[range(N), labels]),
        "logistic": (
            Chunk,
            sp.csr_matrix(Y > 1),
            Logistic,
            None,
            lambda S: (np.logaddexp(0, S) - S * (Y > 1)).sum(1),
        ),
        "observed": (
            ObservedChunk,
            without_nan(holes),
            lambda: Squared().masked(),
            none,
            lambda S: np.nansum((S - holes) ** 2, 1) / 2,
        ),
    }[name]
    chunk = kind(sp.csr_matrix(X) if sparse else X, y, w, loss(), M, Centre(None, mean), centre)
    return (
        chunk,
        lambda P, Q, b: N * np.mean(per_row((X - mean) @ P @ Q.T + b) * (1 if w is None else w)),
    )


@pytest.mark.parametrize("name", ["squared", "softmax", "logistic", "observed"])
@given(seed=st.integers(0, 999), sparse=st.booleans(), size=st.sampled_from([0.1, 1, 300]))
def test_derivatives(name, seed, sparse, size):
    rng, h = np.random.default_rng(seed), 1e-5
    chunk, loss = chunk_and_loss(name, rng, sparse)
    at, move = ([rng.standard_normal(shape) for shape in [(D, R), (M, R), M]] for _ in range(2))
    at[1] *= size
    value, *gradients = passes.evaluate(chunk, passes.Point(*at), float)
    assert value == pytest.approx(loss(*at))
    for i, gradient in enumerate(gradients):
        up, down = (loss(*at[:i], at[i] + s * move[i], *at[i + 1 :]) for s in (h, -h))
        assert np.vdot(gradient, move[i]) == pytest.approx(
            (up - down) / (2 * h), 1e-4, 1e-9 * value
        )
    below, middle, above = (
        passes.along(chunk, passes.Point(at[0], at[1] + s * move[1], at[2]), move[1])
        for s in (-h, 0, h)
    )
    assert middle[1] == pytest.approx(np.vdot(gradients[1], move[1]))
    assert middle[2] == pytest.approx((above[1] - below[1]) / (2 * h), rel=1e-3)
