"""Posteriors of one model under many data sets or weights, compiled once."""
