"""Outcomes, scales and risk sets, and columns as people keep them."""
