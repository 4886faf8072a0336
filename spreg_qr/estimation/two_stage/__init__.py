"""The default estimator: a pilot for the panel, then each quantile. Private."""
