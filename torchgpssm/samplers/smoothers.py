"""Draws of whole trajectories from a filter's pass, by sampling backwards in time."""

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import spawn_seed
from torchgpssm.data.record import Record, join
from torchgpssm.host import as_array
from torchgpssm.linalg import piece_size, rand, semidefinite_root
from torchgpssm.model.normal import Normal
from torchgpssm.model.smoothing import sample_backwards
from torchgpssm.smc.markov import Transition
from torchgpssm.smc.resampling import pick, take


def backward_particles(
    f: Transition,
    particles: Tensor,
    size: int,
    record: Record,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """(count, T, ·) from the filter's equally likely particles (T, K, ·), for one transition f.

    A particle may have further columns after its `size` states. Experiments go side by side.
    """
    # With the longest first, those that still have rows are a slice, and nothing waits for a GPU.
    order, device = np.argsort(record.lengths, kind="stable")[::-1], record.y.device
    offsets, lengths = np.array(record.offsets)[order], np.array(record.lengths)[order]
    paths = particles.new_empty(len(record), count, particles.shape[-1])
    at_once = piece_size(count * particles.shape[1] * size, particles, 2**20)
    for start in range(0, len(offsets), at_once):
        some = slice(start, start + at_once)
        ends = torch.from_numpy(offsets[some] + lengths[some] - 1).to(device)
        equal = particles.new_zeros(len(ends), particles.shape[1])
        paths[ends] = take(particles[ends], pick(equal, rand((len(ends), count), equal, generator)))
        for back in range(1, lengths[some].max()):
            rows = ends[: int((lengths[some] > back).sum())] - back
            z = join(particles[rows, :, :size], record.u[rows, None])
            chosen = _ancestors(f, z, paths[rows + 1, :, :size], generator)
            paths[rows] = take(particles[rows], chosen)
    return paths.transpose(0, 1)


def _ancestors(f: Transition, z: Tensor, later: Tensor, generator: torch.Generator) -> Tensor:
    """(E, count) for each `later` state (E, count, D), one of z (E, K, d) that may lead to it."""
    step = f.predict(z.flatten(0, 1)[None], noise=True)
    step = step.map(lambda values: values.reshape(len(z), 1, z.shape[1], -1))
    log_weights = step.log_prob(later[:, :, None])
    return pick(log_weights, rand((*later.shape[:2], 1), later, generator))[..., 0]


def backward_gaussians(
    f: Transition, filtered: Normal, record: Record, count: int, generator: torch.Generator
) -> Tensor:
    """(count, T, D) from the filter's Gaussians (T, D), with f linearised over each of them."""
    rng, (rows, size) = np.random.default_rng(spawn_seed(generator)), filtered.mean.shape
    is_first = np.append(record.first.cpu().numpy(), True)
    paths = np.zeros((rows + 1, size, count))
    at_once = max(1, 2**20 // size**2)
    for start in reversed(range(0, rows, at_once)):
        stop = min(start + at_once, rows)
        mean, covariance = filtered.mean[start:stop], filtered.covariance[start:stop]
        step = _linearised(f, mean, covariance, record.u[start:stop])
        paths[start:stop] = sample_backwards(
            filtered=(as_array(mean), as_array(covariance)),
            step=(as_array(step[0]), as_array(step[1]), as_array(step[2])),
            first=is_first[start:stop],
            count=count,
            rng=rng,
            following_draws=None if is_first[stop] else paths[stop],
        )
    return filtered.mean.new_tensor(paths[:rows]).permute(2, 0, 1)


def _linearised(
    f: Transition, mean: Tensor, covariance: Tensor, u: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next state's mean, its slope, and the covariance that the slope leaves unexplained."""
    size = mean.shape[-1]
    root = semidefinite_root(covariance.double())
    offsets = size**0.5 * torch.cat([root.mT, -root.mT], 1)
    z = join(mean[:, None] + offsets.to(mean), u[:, None])
    step = f.predict(z.flatten(0, 1)[None], noise=True)
    step = step.map(lambda values: values.reshape(len(mean), 2 * size, -1).double())
    plus, minus = step.mean.chunk(2, 1)
    changes = ((plus - minus) / (2 * size**0.5)).mT
    slope = torch.linalg.solve_triangular(root, changes, upper=False, left=False)
    following = step.mean.mean(1)
    bends = (plus + minus) / 2 - following[:, None]
    return following, slope, step.covariance.mean(1) + bends.mT @ bends / size
