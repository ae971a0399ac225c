"""Matrix completion under a trace-norm bound."""
