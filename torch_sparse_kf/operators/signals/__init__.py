"""Operators for signals that are not pictures."""
