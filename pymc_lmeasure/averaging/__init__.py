"""Probabilities of models, and averages over them."""
