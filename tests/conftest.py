import os

# Before NumPy loads: the tests run side by side, one to a core.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from workspace import Workspace


@pytest.fixture
def workspace(tmp_path):
    with Workspace(tmp_path) as made:
        yield made
