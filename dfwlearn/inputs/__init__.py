"""Reads what a user passes: arrays, frames, targets and ids, with errors that name the cause."""
