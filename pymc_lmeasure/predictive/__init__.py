"""From a model and its draws to a summary of its predictions."""
