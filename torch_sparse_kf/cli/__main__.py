"""`python -m torch_sparse_kf.cli`."""

import sys

from torch_sparse_kf.cli import main

if __name__ == "__main__":
    sys.exit(main())
