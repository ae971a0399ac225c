"""Linear minimisation over the trace-norm ball, given products with the gradient."""
