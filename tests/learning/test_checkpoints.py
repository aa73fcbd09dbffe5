"""A fit that is killed or interrupted goes on to the same result."""

import subprocess
import sys
import time

import pytest
import torch
from examples import SUPPORT, long_fit, quick_fit, same_state, wavy_record

import torchgpssm as tg

Y, U = wavy_record(20)


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_bits(tmp_path):
    path = tmp_path / "run.pt"
    code = (
        "import sys, torch, examples; torch.set_num_threads(1);"
        "examples.long_fit(sys.argv[1], num_iterations=10**6)"
    )
    process = subprocess.Popen([sys.executable, "-c", code, path], cwd=SUPPORT)
    try:
        while not path.exists() or (done := torch.load(path, weights_only=True)["iteration"]) < 10:
            assert process.poll() is None
            time.sleep(0.02)
    finally:
        process.kill()
        process.wait()
    total = torch.load(path, weights_only=True)["iteration"] + 5
    assert total > done
    assert same_state(long_fit(path, num_iterations=total), long_fit(num_iterations=total))


@pytest.mark.slow
@pytest.mark.parametrize("inducing", [None, 8], ids=["exact", "sparse"])
def test_ctrl_c_keeps_the_last_finished_iteration(inducing, tmp_path, monkeypatch):
    whole, loss = long_fit(inducing=inducing, num_iterations=14), tg.PSAEM.loss
    calls = []

    def interrupted(self):
        calls.append(self.iteration)
        if calls.count(10) == 2:
            raise KeyboardInterrupt
        return loss(self)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(tg.PSAEM, "loss", interrupted)
        long_fit(tmp_path / "run.pt", inducing, num_iterations=14)
    learner = caught.value.learner
    assert learner.iteration == 10 and learner.posterior(2).trajectories.shape == (2, 60, 1)
    assert torch.equal(learner.model.process_noise, whole.history["process_noise"][9])
    assert same_state(long_fit(tmp_path / "run.pt", inducing, num_iterations=14), whole)


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.pt"
    long_fit(path, num_iterations=2)
    saved = path.read_bytes()
    attempts = {
        "other data": lambda: quick_fit(tg.GPSSM(1, 1, inducing_points=8), Y, U, checkpoint=path),
        "does not match": lambda: long_fit(path, inducing=9),
        "num_particles=10": lambda: long_fit(path, num_particles=5),
        "seed=0": lambda: long_fit(path, seed=1),
        "holds a checkpoint": lambda: tg.load(path),
        "folder that exists": lambda: long_fit(tmp_path / "no" / "run.pt"),
    }
    for message, attempt in attempts.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    assert path.read_bytes() == saved
