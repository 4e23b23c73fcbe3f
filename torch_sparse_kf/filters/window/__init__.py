"""Filters that estimate the last few frames together."""
