"""Linear models under a trace-norm bound, and the choice of that bound."""
