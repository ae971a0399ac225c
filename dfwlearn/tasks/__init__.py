"""Losses and their kernels on one chunk of rows: NumPy and SciPy only, no Dask."""
