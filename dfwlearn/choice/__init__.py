"""The criteria behind ``mu="auto"``."""
