"""The trace-norm solvers, opened to a loss that the user writes."""
