"""A model's graph and a fit's draws, made ready to evaluate."""
