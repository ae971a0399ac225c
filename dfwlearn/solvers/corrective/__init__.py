"""Corrective block Frank-Wolfe, the default solver."""
