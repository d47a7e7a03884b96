import importlib.util
import os

import pytest
import torch
from hypothesis import settings

from ouu_torch import devices
from ouu_torch.benchmark.second_device import SecondDevice
from ouu_torch.runs.run import Run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

HAS_KLU = importlib.util.find_spec("torch_sparse_solve") is not None or "REQUIRE_KLU" in os.environ


def pytest_addoption(parser):
    parser.addoption("--second-device", action="store_true", help="let device=auto choose a simulated GPU")


@pytest.fixture(autouse=True)
def _automatic_device(request, monkeypatch):
    """Runs compute on whatever device=auto picks. Most tests compare with NumPy, so their results stay on the host."""
    if request.node.get_closest_marker("placed") is None:
        monkeypatch.setattr(Run, "delivered", lambda self, result: result)
    if request.config.getoption("--second-device") and request.node.get_closest_marker("own_device") is None:
        monkeypatch.setattr(devices, "automatic_device", lambda: torch.device("meta"))
        with SecondDevice():
            yield
    else:
        yield


@pytest.fixture(
    params=["cholesky", "frontal", "cg", pytest.param("klu", marks=pytest.mark.skipif(not HAS_KLU, reason="make klu"))]
)
def solver(request):
    return request.param
