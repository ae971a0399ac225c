"""Turns a raw table into features."""
