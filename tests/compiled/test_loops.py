"""The compiled layer's own arithmetic, and its life in processes and threads."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from examples import quick_fit, same_state, wavy_record
from numba.core.caching import NullCache

import torchgpssm as tg
from torchgpssm.compiled import jit, threads
from torchgpssm.compiled.elementary import decay, log, relative_weight
from torchgpssm.compiled.resampling import accumulate, multinomial, systematic
from torchgpssm.compiled.vectors import WIDTH, load, store

TESTS = Path(__file__).parents[1]
COMPILED = Path(jit.__file__).parent


@pytest.fixture
def uncached(monkeypatch):
    """The cache knows the package's own sources only."""
    monkeypatch.setattr(jit, "Cache", lambda function: NullCache())


def test_exp_and_log_match_numpy_to_their_edges(uncached):
    @jit.Loop
    def apply(x, out):
        for lane in range(0, x.shape[1], WIDTH):
            store(out, 0, lane, decay(load(x, 0, lane)))
            store(out, 1, lane, log(load(x, 1, lane)))
            store(out, 2, lane, relative_weight(load(x, 2, lane)))

    x = np.stack([np.linspace(-700, 700, 8000), np.geomspace(1e-300, 1e300, 8000)])
    x = np.vstack([x, np.linspace(0, 30, 8000)])
    x[0, 0] = np.nan
    x[1, :8] = 0.0, -1.0, np.inf, np.nan, 1.0, 1 + 1e-12, 2**0.5, -np.inf
    x[2, :2] = np.inf, np.nan
    out = np.empty_like(x)
    apply(x, out)
    with np.errstate(all="ignore"):
        expected = [np.exp(-x[0]), np.log(x[1]), np.nan_to_num(np.exp(-x[2]))]
    np.testing.assert_allclose(out, expected, rtol=2e-13)


def test_resampling_never_takes_a_particle_of_zero_or_nan_weight(uncached):
    @jit.Loop
    def resample(weights, uniforms, room, out):
        accumulate(weights, out.shape[1])
        multinomial(weights, uniforms, room, out[0])
        systematic(weights, 0.5, out[1])

    def ancestors(log_weights):
        out, weights = np.empty((2, 5), np.int64), np.array([[*log_weights, 9, 9, 9]])
        resample(weights, np.float32([0, 0.49, 0.5, 0.9, 1 - 2**-24]), np.empty((1, 8)), out)
        return out.tolist()

    assert ancestors([-np.inf, 0, np.nan, 0, -np.inf]) == [[1, 1, 3, 3, 3], [1, 1, 3, 3, 3]]
    assert ancestors([-60.0, 0, -60, -60, -60]) == [[1] * 5] * 2
    assert ancestors([np.nan, *[-np.inf] * 4])[0] == [4] * 5


def test_results_are_collected_in_order_and_a_failure_stops_the_rest():
    collected, begun, second_done = [], [], threading.Event()

    def task(index):
        begun.append(index)
        if index == 0:
            assert second_done.wait(30)
        elif index == 2:
            second_done.set()
        elif index == 10:
            raise KeyboardInterrupt
        time.sleep(0.001)
        return index

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        threads.run_tasks((partial(task, i) for i in range(10_000)), 2, collected.append)
    assert collected == list(range(10)) and len(begun) < 10_000
    assert threading.active_count() == before


def small_fit(seed=0):
    return quick_fit(tg.GPSSM(1, 1, inducing_points=8), *wavy_record(300), seed=seed)


@pytest.mark.slow
def test_fits_in_python_threads_do_not_disturb_each_other():
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(small_fit, range(4)))
    assert all(same_state(fit, small_fit(seed)) for seed, fit in enumerate(together))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_fits_as_its_parent_did(monkeypatch):
    monkeypatch.setattr(threads, "_TASK_COST", 2**18)
    # torch's own thread pool does not survive a fork, so only the compiled loops get two.
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    expected = small_fit()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(0 if same_state(small_fit(), expected) else 1), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_during_threaded_loops_keeps_the_fit(monkeypatch, request):
    from torchgpssm.compiled import sweep

    # A shell starts background jobs with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def interrupted(*arguments):
        if next(calls) == 100:
            os.kill(os.getpid(), signal.SIGINT)
        advance(*arguments)

    advance, calls = sweep.advance, iter(range(10**9))
    monkeypatch.setattr(threads, "_TASK_COST", 2**18)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(sweep, "advance", interrupted)
    models = [tg.GPSSM(1, 1, inducing_points=8) for _ in range(2)]
    with pytest.raises(tg.Interrupted) as caught:
        quick_fit(models[0], *wavy_record(300), num_iterations=10_000, burn_in=5)
    done = caught.value.learner.iteration
    quick_fit(models[1], *wavy_record(300), num_iterations=done, burn_in=5)
    assert 0 < done < 100 and same_state(*models)


PROGRAM = """
import numpy as np
from torchgpssm.compiled import weights
gram = np.full((1, 1, 1), 4.0)
weights.whiten(gram, 1, 0.0, weights.new_scratch(1))
print(gram.item())
"""


@pytest.fixture
def start(tmp_path):
    """Starts the program on a copy of the loops with nowhere to write, in their folder or home.

    Files stand where folders are wanted, which stops even a user who may write anywhere.
    """
    copy = tmp_path / "site" / "torchgpssm" / "compiled"
    shutil.copytree(COMPILED, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (copy / "__pycache__", copy.parent / "__init__.py", tmp_path / "home"):
        path.touch()
    (tmp_path / "temp").mkdir()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    places = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "temp")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", PROGRAM]
    return partial(subprocess.Popen, command, cwd=tmp_path / "site", env=kept | places, **pipes)


def notice_of(process, answer="0.5"):
    printed, notice = process.communicate(timeout=200)
    assert printed.strip() == answer, notice
    return notice


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.slow
def test_the_cache_is_shared_repaired_and_renewed_without_a_home(start, tmp_path):
    notices = [notice_of(process) for process in (start(), start())]
    assert "is compiling" in "".join(notices) and notice_of(start()) == ""
    (code,) = (tmp_path / "temp").glob("*/*.nbc")
    whole = code.read_bytes()
    for damaged in (whole[:100], whole[:512] + bytes(512) + whole[1024:]):
        code.write_bytes(damaged)
        assert "is compiling" in notice_of(start())
    assert notice_of(start()) == ""

    helper = tmp_path / "site" / "torchgpssm" / "compiled" / "matrices.py"
    helper.write_text(helper.read_text().replace("result = total(sums)", "result = 3.0"))
    assert "is compiling" in notice_of(start(), "1.0")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.slow
def test_neither_an_upgrade_under_a_process_nor_another_cpu_gets_the_wrong_code(start, tmp_path):
    helper = tmp_path / "site" / "torchgpssm" / "compiled" / "matrices.py"
    newer = helper.read_text().replace("result = total(sums)", "result = 3.0")
    upgrade = f"import torchgpssm.compiled.matrices; open({str(helper)!r}, 'w').write({newer!r})"
    upgraded = subprocess.Popen([sys.executable, "-c", f"{upgrade}\n{PROGRAM}"], **start.keywords)
    assert "is compiling" in notice_of(upgraded) and "is compiling" in notice_of(start(), "1.0")
    generic = start.keywords["env"] | {"NUMBA_CPU_NAME": "generic"}
    assert "is compiling" in notice_of(start(env=generic), "1.0")
    assert len(list((tmp_path / "temp").glob("*/*"))) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_temporary_folder_that_others_can_write_to_is_not_used(start, tmp_path):
    folder = tmp_path / "temp" / f"torchgpssm-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    assert "set NUMBA_CACHE_DIR" in notice_of(start()) and not any(folder.iterdir())


@pytest.mark.slow
def test_the_loops_stay_within_their_arrays():
    """The comparisons with torch again, in a process that checks every index."""
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-m", "bounds", "-p", "no:cacheprovider"]
    files = [TESTS / "backends/test_numba.py", TESTS / "blackbox/test_engine.py", __file__]
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    run = subprocess.run([*command, *files], env=checked, capture_output=True, text=True)
    assert run.returncode == 0 and "skipped" not in run.stdout, run.stdout


@pytest.mark.bounds
@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="run by the test above")
def test_a_vector_that_ends_beyond_its_row_is_caught(uncached):
    @jit.helper
    def overrun(x):
        store(x, 0, 0, load(x, 0, 1))

    with pytest.raises(IndexError):
        jit.Loop(lambda x: overrun(x))(np.zeros((2, WIDTH)))
