"""Fields and sensor networks: a few modes with linear dynamics, a season, and what is left at each site."""
