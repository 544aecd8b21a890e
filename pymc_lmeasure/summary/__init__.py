"""Draws, weights and an outcome in; one summary out."""
