"""Tables and array files, and the `y` and `A` that users keep in them."""
