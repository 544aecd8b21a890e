"""Draw parameters, draw data, refit, take a statistic and store it: one runner for all."""
