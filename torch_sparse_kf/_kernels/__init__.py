"""Compiled CPU kernels. Each has a torch twin that runs on any device, and is tested against it."""
