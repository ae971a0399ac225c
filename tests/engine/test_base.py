"""Partial results add up alike, in place or not."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dfwlearn.engine.base import NOTHING, add_all


@pytest.mark.parametrize("in_place", [False, True])
def test_a_part_is_overwritten_only_on_request(in_place):
    first, second = np.ones(3), np.arange(3.0)
    value, (total,) = add_all(NOTHING, (1.0, (first,)), (2.0, (second,)), in_place=in_place)
    assert value == 3
    assert_array_equal(total, [1, 2, 3])
    assert_array_equal(first, total if in_place else np.ones(3))
    assert_array_equal(second, [0, 1, 2])
