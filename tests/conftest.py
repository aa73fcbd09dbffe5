import matplotlib
import pytest
import torch
from examples import TwoByTwo, small_fit

matplotlib.use("Agg")
# The tensors are small and the tests run side by side, so more threads only contend.
torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow_in_torch") and "torch" in item.callspec.params.values():
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", params=[None, 12], ids=["exact", "sparse"])
def fitted(request):
    """A short fit with two states and one input, and its data. Tests must not change it."""
    return small_fit(request.param)


@pytest.fixture(scope="session")
def two_by_two():
    """The plant, and `identify`'s pool for it. Tests must not change it."""
    return TwoByTwo(), TwoByTwo().identified()


@pytest.fixture(params=["torch", "compiled"])
def backend(request):
    return request.param


@pytest.fixture
def one_start(monkeypatch):
    """A physical fit from the given start alone, where the torch path would take minutes."""
    monkeypatch.setattr("torchgpssm.physics.search._MOST_STARTS", 0)
    monkeypatch.setattr("torchgpssm.physics.search.annealed", lambda _, points, *rest: points)
