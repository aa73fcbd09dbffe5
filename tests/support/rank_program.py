"""One rank of test_distributed.py: `rank_program.py FOLDER MODE`."""

import os
import signal
import sys
from pathlib import Path
from unittest import mock

import gpytorch
import torch
from examples import quick_fit, randn, wavy_record

import torchgpssm as tg
from torchgpssm.diagnostics.free_runs import FreeRun
from torchgpssm.learning import runs

LENGTHS = [70, 1, 29]


def problem():
    prior = gpytorch.priors.GammaPrior(2.0, 1.0)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(), outputscale_prior=prior)
    y, u = wavy_record(100)
    y[48:52] = torch.nan
    model = tg.GPSSM(1, 1, kernel=kernel, inducing_points=12, learn_initial_state=True)
    return model, list(y.split(LENGTHS)), list(u.split(LENGTHS))


def objective():
    model, y, u = problem()
    loss = tg.PSAEM(model, y, u, initial_trajectory=randn(100, 1)).loss()
    return loss.detach(), torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss, list(model.parameters()))]
    )


def fit(checkpoint=None):
    return quick_fit(*problem(), num_iterations=14, burn_in=6, checkpoint=checkpoint)


def second_form(rank):
    """Only the first rank finds the first form poor, and both must follow it."""

    def judged(member):
        return FreeRun(2.0 if rank == 0 and type(member.model.mean) is not tg.Affine else 1.0, 0.0)

    with mock.patch.multiple(runs, free_run=judged, _FEWEST_CHECKED=2, CLEAR_GAIN=torch.inf):
        return quick_fit(tg.GPSSM(1, 1, inducing_points=12), *problem()[1:], num_iterations=3)


def die_at(iteration):
    step = tg.PSAEM.step

    def mortal(self):
        if self.iteration == iteration:
            os.kill(os.getpid(), signal.SIGKILL)
        step(self)

    tg.PSAEM.step = mortal


if __name__ == "__main__":
    torch.set_num_threads(1)
    folder, mode, rank = Path(sys.argv[1]), sys.argv[2], int(os.environ["RANK"])
    if mode == "killed":
        if rank == 1:
            die_at(11)
        fit(folder / "run.pt")
    loss, gradient = objective()
    torch.distributed.all_reduce(gradient)
    model, y, u = problem()
    try:
        tg.PSAEM(model, y[rank], u[rank])
    except ValueError as error:
        refusal = str(error)
    results = {
        "objective": (loss, gradient),
        "refusal": refusal,
        "second form": second_form(rank).state_dict(),
        "whole": fit().state_dict(),
        "resumed": fit(folder / "run.pt").state_dict(),
    }
    torch.save(results, folder / f"rank{rank}.pt")
    torch.distributed.destroy_process_group()
