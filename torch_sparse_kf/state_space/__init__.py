"""Linear state-space models that can be fitted, smoothed, forecast and sampled."""
