"""Metric learning under a trace bound."""
