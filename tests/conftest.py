import matplotlib
import pytest
import torch
from examples import small_fit

matplotlib.use("Agg")
# The tensors are small and the tests run side by side, so more threads only contend.
torch.set_num_threads(1)


@pytest.fixture(scope="session", params=[None, 12], ids=["exact", "sparse"])
def fitted(request):
    """A short fit with two states and one input, and its data. Tests must not change it."""
    return small_fit(request.param)


@pytest.fixture(params=["torch", "compiled"])
def backend(request):
    return request.param
