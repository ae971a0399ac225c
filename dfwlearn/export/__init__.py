"""Turns fitted models into scikit-learn's own."""
