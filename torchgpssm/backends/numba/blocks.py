"""The block sweep on compiled loops: whole, or a step at a time around what cannot be traced."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchgpssm.backends.numba.measurements import measurement_arrays, untraced_weights
from torchgpssm.backends.numba.transition import (
    TransitionArrays,
    gaussian_arrays,
    transition_arrays,
)
from torchgpssm.compiled import sweep as loops
from torchgpssm.compiled.threads import run_tasks, spans, with_scratch
from torchgpssm.compiled.transition import sizes_of, step_cost
from torchgpssm.data.record import join
from torchgpssm.host import as_array
from torchgpssm.model.normal import Normal
from torchgpssm.smc.markov import MarkovModel, Piece


def sweep_pieces(model: MarkovModel, pieces: Iterable[Piece]) -> list[Tensor]:
    """Each piece's new states (C, B, L, D), in float64."""
    results: list[Tensor] = []

    def sweeps() -> Iterator[_Sweep]:
        for piece in pieces:
            sweep = _Sweep(model.prepared(transition_arrays), model.initial, piece)
            results.append(torch.from_numpy(sweep.particles.paths))
            yield sweep

    waiting = sweeps()
    for sweep in waiting:
        if sweep.is_whole:
            # The threads take turns to draw the next piece's random numbers while others work.
            tasks = (task for one in chain([sweep], waiting) for task in one.tasks(1, one.length))
            run_tasks(tasks, torch.get_num_threads())
        else:
            sweep.run_in_steps()
    return results


class _Sweep:
    def __init__(self, transition: TransitionArrays, initial: Normal, piece: Piece) -> None:
        self.model, self.user_mean, self.piece = transition.arrays, transition.untraced_mean, piece
        self.length, chains, width, count = piece.uniforms.shape
        size, steps = piece.reference.shape[-1], self.length - 1
        seen = measurement_arrays(piece.proposal, (self.length + 1) * width, size)
        self.weigh = untraced_weights(piece.proposal, seen)
        self.is_whole = self.user_mean is None and self.weigh is None
        self.blocks = loops.Blocks(
            as_array(piece.reference[..., 0, :]),
            as_array(piece.u[..., 0, :]),
            np.ascontiguousarray(piece.restart[..., 0, 0].numpy()),
            seen,
            gaussian_arrays(initial, count),
            piece.uniforms.numpy(),
            piece.white.flatten(-2).numpy(),
        )
        self.particles = loops.SweepParticles(
            np.empty((steps, chains, width * count, size)),
            np.empty((steps, chains, width, count), np.int64),
            np.zeros((chains, width, count)),
            np.empty((chains, width * count if self.user_mean else 0, size)),
            np.zeros((chains, width, self.length, size)),
        )
        self.sizes = sizes_of(self.model.basis, self.model.mean, seen.log_density), count

    def tasks(self, first: int, last: int) -> Iterator[Callable[[], None]]:
        """Those that take all the blocks from step `first` through step `last`."""
        _, chains, width, count = self.piece.uniforms.shape
        cost = (
            (last + 1 - first) * count * step_cost(self.model, self.blocks.measurements.log_density)
        )
        return (partial(self._advance, span, first, last) for span in spans(chains * width, cost))

    def _advance(self, units: tuple[int, int], first: int, last: int) -> None:
        given = (self.model, self.blocks, self.particles, units, (first, last + 1))
        with_scratch(partial(loops.advance, *given), loops.new_scratch, *self.sizes)

    @torch.inference_mode()
    def run_in_steps(self) -> None:
        """The user's modules are called from this thread only, once a step for all the blocks."""
        piece, particles = self.piece, self.particles
        x = piece.reference[0]
        states = torch.from_numpy(particles.states).view(piece.white.shape)
        for t in range(1, self.length + 1):
            if self.user_mean is not None:
                mean = self.user_mean(join(x, piece.u[t - 1])).flatten(1, 2)
                particles.user_mean[:, : mean.shape[1]] = mean.numpy()
            run_tasks(self.tasks(t, t), torch.get_num_threads())
            if t < self.length:
                x = states[t - 1].to(x.dtype)
                if self.weigh is not None:
                    particles.log_weights[:] = self.weigh(t, x).numpy()
