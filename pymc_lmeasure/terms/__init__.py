"""The factors of a posterior: their kinds, and a model read into them."""
