"""Filters that solve a weighted l1 problem in each frame."""
