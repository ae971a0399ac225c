"""Rounds and tasks on a ``distributed`` cluster, and recovery from its faults."""
