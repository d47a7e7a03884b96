import importlib.util
import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

HAS_KLU = importlib.util.find_spec("torch_sparse_solve") is not None or "REQUIRE_KLU" in os.environ


@pytest.fixture(
    params=["cholesky", "cg", pytest.param("klu", marks=pytest.mark.skipif(not HAS_KLU, reason="make klu"))]
)
def solver(request):
    return request.param
