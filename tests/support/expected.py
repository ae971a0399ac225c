"""Marks for the warnings that a test's data calls for. Any other warning fails a test."""

import pytest


def _ignoring(message):
    return pytest.mark.filterwarnings(f"ignore:{message}")


unequal_scales = _ignoring("The columns of .* have very unequal")
distinct_ids = _ignoring("Column .* distinct ids in")
unknown_ids = _ignoring(".* has no id that was seen in fit")
table_of_ids = _ignoring("Columns .* look like ids")
equal_entries = _ignoring("All the observed entries are equal")
repeated_entries = _ignoring("X has repeated entries")
many_classes = _ignoring("The number of unique classes")
best_at_an_end = _ignoring("The best of mus is its")
large_graph = _ignoring("Sending large graph")
rough_reference = _ignoring("Solution may be inaccurate")
