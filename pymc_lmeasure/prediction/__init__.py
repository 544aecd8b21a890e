"""Curves and frailties, from the law that was read."""
