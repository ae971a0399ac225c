"""Cross-validation: folds, their fits and their scores."""
