"""The driver's work is shared among the threads that it is lent, and only then."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfwlearn.engine.cores import by_rows, lent_to_driver, product


def parts_of(rows, products):
    seen = []
    by_rows(
        lambda part: seen.append((part.start, part.stop, threading.get_ident())), rows, products
    )
    return sorted(seen)


def test_only_large_work_is_shared_and_no_thread_is_left():
    before, here = set(threading.enumerate()), threading.get_ident()
    with lent_to_driver(3):
        assert parts_of(10, 1e3) == [(0, 10, here)]
        parts = parts_of(10, 1e9)
    assert [part[:2] for part in parts] == [(0, 3), (3, 6), (6, 10)]
    assert [part[2] == here for part in parts] == [True, False, False]
    assert parts_of(10, 1e9) == [(0, 10, here)]
    assert set(threading.enumerate()) <= before


def test_a_shared_product_is_the_product():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((300, 701)), rng.standard_normal((300, 200)).astype(np.float32)
    with lent_to_driver(3):
        assert_allclose(product(A.T, B), A.T @ B, atol=1e-10)


def test_an_error_in_another_thread_is_raised():
    with lent_to_driver(2), pytest.raises(ZeroDivisionError):
        by_rows(lambda part: 1 / (part.start - 5), 10, 1e9)
