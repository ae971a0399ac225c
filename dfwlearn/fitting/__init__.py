"""The course of a fit: summarise the rows, run a solver, report progress, adopt the result."""
