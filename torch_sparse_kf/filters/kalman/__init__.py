"""Filters that carry a mean and its covariance, and their smoothers."""
