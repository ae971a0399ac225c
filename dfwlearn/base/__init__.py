"""scikit-learn's contract: validation, targets, parameters, progress and saving."""
