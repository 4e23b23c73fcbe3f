"""Sparse rises under a decay, such as a neuron's spikes in its calcium trace."""
