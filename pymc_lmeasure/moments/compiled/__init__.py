"""Numba loops over draws and rows. Each has a general route beside it, and is tested on it."""
