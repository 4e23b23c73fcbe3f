"""One time step each, one algorithm a file, in families that share the `contract`."""
