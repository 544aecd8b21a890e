"""Closed forms for the design of a trial."""
