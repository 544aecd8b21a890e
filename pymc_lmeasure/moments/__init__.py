"""Moments and likelihoods of a law: the compiled passes, and the general route."""
