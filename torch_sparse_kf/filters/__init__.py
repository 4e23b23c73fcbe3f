"""One time step each, one algorithm a file. The filters are exported by `torch_sparse_kf`."""
