import pytest
import torch
from hypothesis import settings

from torchabc.variants import VARIANTS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(params=list(VARIANTS))
def algorithm(request):
    return request.param


@pytest.fixture(params=["batched", "sequential"])
def search(request, algorithm):
    """Small settings for every variant in both update orders. The low limit brings out scouts."""
    return {"algorithm": algorithm, "update": request.param, "sources": 6, "limit": 4}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")
