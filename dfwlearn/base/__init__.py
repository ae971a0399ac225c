"""scikit-learn's contract: parameters, predictions, scores and saving."""
