import os

import matplotlib
import pytest
import torch

HAS_CUDA = torch.cuda.is_available()
# Triton reads this when it is imported, and the package's own imports may lead to that.
if not HAS_CUDA:
    os.environ["TRITON_INTERPRET"] = "1"

from examples import TwoByTwo, small_fit

from torchgpssm.backends.triton.first_use import FIRST_USES

matplotlib.use("Agg")
# The tensors are small and the tests run side by side, so more threads only contend.
torch.set_num_threads(1)


def pytest_configure(config):
    # In setup.cfg this line would import the package, and Triton with it, before this file ran.
    config.addinivalue_line("filterwarnings", "error::torchgpssm.GPSSMWarning")


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` imports only the files with such tests, so a GPU's machine needs no more."""
    if config.option.markexpr == "gpu" and collection_path.match("test_*.py"):
        return "mark.gpu" not in collection_path.read_text() or None
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow_in_torch") and "torch" in item.callspec.params.values():
            item.add_marker(pytest.mark.slow)


def pytest_report_header():
    where = torch.cuda.get_device_name() if HAS_CUDA else "no GPU, but in Triton's interpreter"
    return f"The tests marked gpu run on {where}."


@pytest.fixture
def device():
    """Where Triton's kernels run: on a GPU, or else on the CPU in the interpreter."""
    pytest.importorskip("triton")
    return torch.device("cuda" if HAS_CUDA else "cpu")


@pytest.fixture
def launches(device, monkeypatch):
    """The names of the kernels launched so far. The interpreter runs them under the watch."""
    from triton_support import watch

    if not HAS_CUDA:
        # The tests compare with torch themselves, and the interpreter is slow.
        monkeypatch.setattr(FIRST_USES, "fault", lambda *arguments: None)
    with (watch.listing if HAS_CUDA else watch.watching)() as found:
        yield found.launches


@pytest.fixture
def without_triton(monkeypatch):
    """ "auto" takes torch on a GPU, as it does after a kernel has failed."""
    monkeypatch.setattr(FIRST_USES, "failure", "a test has switched Triton off")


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
