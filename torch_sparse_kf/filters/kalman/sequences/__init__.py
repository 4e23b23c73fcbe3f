"""A real linear Gaussian model over a whole sequence: by compiled scans on a CPU, and elsewhere in parallel."""
