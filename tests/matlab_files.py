"""Writing .mat files of version 7.3, which SciPy cannot."""

import h5py
import numpy as np
import scipy.sparse


def save_matlab_hdf5(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                node, columns = file.create_group(name), value.tocsc()
                node.update(data=columns.data, ir=columns.indices.astype("u8"), jc=columns.indptr.astype("u8"))
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                parts = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
                node = file.create_dataset(name, data=parts if np.iscomplexobj(value) else value.T)
            node.attrs["MATLAB_class"] = np.bytes_("double" if value.dtype.kind in "fc" else value.dtype.name)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
