"""Power priors, and results along their weight."""
