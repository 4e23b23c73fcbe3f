"""Simple estimates to compare the other filters with."""
