import os
import shutil
from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real public data, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCHSAE_DATA", default))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no real data in {folder}")
    return folder


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(20160101)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA GPU")
    if item.get_closest_marker("native") and not shutil.which(os.environ.get("CC") or "cc"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no C compiler")
