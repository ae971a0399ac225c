"""scikit-learn's contract: validate, call a solver, expose the result."""
