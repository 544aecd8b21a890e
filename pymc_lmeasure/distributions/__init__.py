"""Survival building blocks and the reading of PyMC distributions."""
