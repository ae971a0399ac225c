"""Arithmetic on one chunk of rows, without Dask."""
