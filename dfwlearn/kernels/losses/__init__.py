"""The losses. Each owns its derivatives, its null fit, and what a duality gap needs of it."""
