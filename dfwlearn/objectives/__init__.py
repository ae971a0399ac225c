"""A loss as a solver sees it: by rows, by normal equations, or of a whole matrix."""
