"""From a data frame to models, and from models to fits."""
