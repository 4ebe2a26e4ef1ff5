import os
from pathlib import Path

import pytest
import torch

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))

if not torch.cuda.is_available():  # Triton reads this once, when it is imported
    os.environ.setdefault("TRITON_INTERPRET", "1")

NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def triton_device():
    """Where Triton kernels run: on a GPU, or on the CPU in Triton's interpreter."""
    is_interpreted = pytest.importorskip("triton").knobs.runtime.interpret
    return torch.device("cpu") if is_interpreted else torch.device("cuda", 0)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("DDIR_DATA"):
        pytest.skip("DDIR_DATA does not name the folder of public test data")
    return Path(os.environ["DDIR_DATA"])
