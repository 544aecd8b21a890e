"""The public PyMC classes, each a thin face on a law."""
