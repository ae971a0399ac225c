"""The only code that runs things on Dask: partition, reduce, count traffic, recover."""
