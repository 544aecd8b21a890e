"""Criteria from predictive summaries. The arithmetic is plain NumPy."""
