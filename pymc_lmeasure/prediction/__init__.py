"""Predictions, contrasts and checks, from the law that was read."""
