"""Two ranks under torchrun, on the loopback interface."""

import os
import socket
import subprocess
import sys

import pytest
import rank_program
import torch

import torchgpssm as tg


def torchrun(folder, mode):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        rank_program.__file__,
        folder,
        mode,
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    # A rank left waiting for its dead partner would sit out gloo's half-hour timeout.
    return subprocess.run(
        command, env=os.environ | loopback, capture_output=True, text=True, timeout=300
    )


@pytest.mark.slow
def test_two_ranks_match_one_process_and_survive_a_kill(tmp_path):
    assert torchrun(tmp_path, "killed").returncode != 0
    assert torch.load(tmp_path / "run.pt", weights_only=True)["iteration"] <= 11
    finished = torchrun(tmp_path, "resumed")
    assert finished.returncode == 0, finished.stderr
    first, second = (torch.load(tmp_path / f"rank{rank}.pt", weights_only=True) for rank in (0, 1))

    torch.testing.assert_close(first["objective"], rank_program.objective(), rtol=1e-8, atol=1e-8)
    for other in (second["whole"], first["resumed"], second["resumed"]):
        torch.testing.assert_close(other, first["whole"], rtol=0, atol=0)
    assert "model.mean.weight" in second["second form"]
    torch.testing.assert_close(first["second form"], second["second form"], rtol=0, atol=0)
    assert "different data" in first["refusal"] and "different data" in second["refusal"]
    alone = rank_program.fit().trajectories.mean(0)
    assert (first["whole"]["trajectories"].mean(0) - alone).square().mean().sqrt() < 0.15
    assert first["whole"]["fit_result.update_rate"].view(4, 25).mean(1).min() > 0.4


def test_asking_for_ranks_where_there_are_none_is_refused():
    with pytest.raises(ValueError, match="torchrun"):
        tg.PSAEM(*rank_program.problem(), distributed=True)
