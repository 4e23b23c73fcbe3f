"""Solvers that infer a prior variance for each coefficient."""
