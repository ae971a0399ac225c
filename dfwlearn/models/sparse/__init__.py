"""Models of few atoms: features, stumps or support vectors (Bellet et al., 2014)."""
