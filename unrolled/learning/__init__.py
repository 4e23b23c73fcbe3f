"""Learning how a signal moves, from its recordings: each family of models, and the choice among them."""
