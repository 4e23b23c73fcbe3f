"""The exact homotopy, in torch."""
