import os
from pathlib import Path

import pytest
import torch

# Tests run side by side, and their problems are too small to gain from threads.
torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA device"))


@pytest.fixture
def footage():
    """The folder of real footage named by SPARSE_KF_DATA, laid out as the manifests in datasets/ say."""
    folder = os.environ.get("SPARSE_KF_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SPARSE_KF_DATA to the footage folder")
    return Path(folder)
