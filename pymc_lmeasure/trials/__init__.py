"""Simulate trials and refit the analysis model to each, for power and error rates."""
