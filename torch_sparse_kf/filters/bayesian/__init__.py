"""Filters that infer which coefficients are active, under a sparse prior."""
