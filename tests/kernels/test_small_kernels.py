"""The sweeps, the blocks and the sums of curvature, in C and in NumPy, beside plain formulas."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dfwlearn.kernels import curvature, fused
from dfwlearn.kernels.blocks import Blocks
from dfwlearn.kernels.sweep import sweep

each_kernel = pytest.mark.parametrize("instructions", [None, *fused.INSTRUCTION_SETS])
seeds, dtypes = st.integers(0, 999), st.sampled_from([np.float32, np.float64])


def assert_close(found, expected, dtype, factor=100):
    size = np.abs(expected).max(initial=1)
    assert_allclose(found, expected, rtol=0, atol=factor * np.finfo(dtype).eps * size)


@each_kernel
@given(seed=seeds, size=st.integers(1, 3000), rows=st.integers(0, 5), dtype=dtypes)
def test_a_sweep_combines_in_place_and_pads_short_vectors(instructions, seed, size, rows, dtype):
    rng = np.random.default_rng(seed)
    result, *_ = vectors = rng.standard_normal((1 + rows, size)).astype(dtype)
    short = rng.standard_normal(rng.integers(size + 1)).astype(dtype)
    factors, padded = rng.standard_normal(rows + 2), np.pad(short, (0, size - len(short)))
    expected = factors @ np.vstack([vectors, padded])
    head = expected[: len(short)]
    terms, others = [result, vectors[1:], short], [vectors[1:], result[: len(short)]]
    cut = int(rng.integers(size + 1))
    parts = slice(0, cut), slice(cut, size)
    products = sum(sweep(result, factors.tolist(), terms, others, instructions, p) for p in parts)
    assert_close(result, expected, dtype)
    assert_close(products, [*vectors[1:] @ expected, head @ head], dtype, 100 * size**0.5)


@each_kernel
@given(seed=seeds, count=st.integers(1, 40), width=st.integers(0, 20), dtype=dtypes)
def test_the_blocks_are_solved(instructions, seed, count, width, dtype):
    rng = np.random.default_rng(seed)
    roots, sides = rng.standard_normal((count, width, 7)), rng.standard_normal((count, width))
    blocks = roots @ roots.transpose(0, 2, 1)
    expected = np.linalg.solve(blocks + 0.5 * np.eye(width), sides[..., None])[..., 0]
    assert_close(Blocks(blocks.astype(dtype), 0.5, instructions).solve(sides), expected, dtype, 3e3)


@pytest.mark.parametrize("instructions", fused.INSTRUCTION_SETS)
def test_a_block_that_rounding_has_made_indefinite_still_gives_a_descent(instructions):
    rng = np.random.default_rng(0)
    roots, sides = 1e4 * rng.standard_normal((50, 40, 3)), rng.standard_normal((50, 40))
    blocks = (roots @ roots.transpose(0, 2, 1)).astype(np.float32)
    assert np.linalg.eigvalsh(blocks.astype(float)).min() < -1
    slopes = (Blocks(blocks, 1e-6, instructions).solve(sides) * sides).sum(axis=1)
    assert np.isfinite(slopes).all() and slopes.min() > 0


@each_kernel
@given(seed=seeds, n=st.integers(1, 250), width=st.integers(1, 70), dtype=dtypes)
def test_the_sums_of_curvature(instructions, seed, n, width, dtype):
    rng, chunk = np.random.default_rng(seed), SimpleNamespace(instructions=instructions)
    F = (rng.standard_normal((n, width)) * (rng.random((n, width)) < 0.5)).astype(dtype)
    H = (rng.random((4, n)) * (rng.random((4, n)) < 0.8)).astype(dtype)
    cutoffs, luck = np.array([0, 0.25, 0.5, 4], dtype), rng.random(n).astype(dtype)
    weights = np.maximum(H, cutoffs[:, None]) * (cutoffs[:, None] * luck < H)
    for form in np.asarray, sp.csr_matrix:
        moments, product = np.ones((4, width, width), dtype), np.ones((width, 4), dtype).T
        curvature._add_moments(chunk, F, form(H), cutoffs, luck, moments)
        assert_close(moments, 1 + np.einsum("kn,ni,nj->kij", weights, F, F, dtype=float), dtype)
        curvature._add_product(chunk, sp.csr_matrix(H.T), form(F), product)
        assert_close(product, 1 + H.astype(float) @ F, dtype)


@pytest.mark.parametrize("instructions", fused.INSTRUCTION_SETS[:1])
def test_the_extension_refuses_what_it_would_misread(instructions):
    x, extension = np.ones(8), fused.extension
    for factors, terms, stop in [
        ([1.0], [x[::2]], 8),
        ([1.0], [x.astype(np.float32)], 8),
        ([], [x], 8),
        ([1.0], [x], 9),
        ([1.0] * 99, [np.ones((99, 8))], 8),
    ]:
        with pytest.raises(ValueError):
            extension.sweep(instructions, x, factors, terms, [], 0, stop)
    arrays = fused.named("A", sp.csr_matrix(np.ones((2, 5)))) | {"B": np.ones((2, 3))}
    with pytest.raises(ValueError, match="out of range"):
        extension.transposed_product(instructions, arrays | {"out": np.zeros((4, 3))})
    with pytest.raises(ValueError, match="wrong shape"):
        extension.solve_blocks(instructions, {"factors": np.ones((1, 16)), "out": np.ones((1, 32))})
