"""From a model and a fit to responses and draws."""
