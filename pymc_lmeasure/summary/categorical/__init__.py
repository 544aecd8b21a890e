"""Scores of binary, ordinal and nominal responses."""
