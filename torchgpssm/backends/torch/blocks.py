"""The block sweep in torch."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchgpssm.compiled.resampling import HALF_STEP
from torchgpssm.data.record import join
from torchgpssm.model.normal import Normal
from torchgpssm.smc.markov import MarkovModel, Piece
from torchgpssm.smc.proposals import conditional_step
from torchgpssm.smc.resampling import pick, trace_back


def sweep_pieces(model: MarkovModel, pieces: Iterable[Piece]) -> list[Tensor]:
    """Each piece's new states (C, B, L, D)."""
    return [_sweep_piece(model, piece) for piece in pieces]


def _sweep_piece(model: MarkovModel, piece: Piece) -> Tensor:
    # Inference mode is the faster, but a graph cannot be traced in it.
    with torch.no_grad() if torch.compiler.is_compiling() else torch.inference_mode():
        return _time_loop(model, piece)


def _time_loop(model: MarkovModel, piece: Piece) -> Tensor:
    reference, dtype = piece.reference.unbind(), piece.reference.dtype
    uniforms, white = piece.uniforms.to(dtype) + HALF_STEP, piece.white.to(dtype)
    shape = uniforms.shape[1:]

    def predict(t: int, previous: Tensor) -> Normal:
        step = model.f.predict(join(previous, piece.u[t - 1]).flatten(1, 2), noise=True)
        step = step.map(lambda values: values.unflatten(1, previous.shape[1:3]).expand(*shape, -1))
        return model.initial.where(piece.restart[t], step)

    log_weights, health = uniforms.new_zeros(shape), uniforms.new_zeros(shape[:2])
    states, ancestors = [reference[0]], []
    for t in range(1, len(uniforms)):
        step, draws = predict(t, states[-1]), (uniforms[t - 1], white[t - 1])
        log_future = step.log_prob(reference[t])
        state, parents, log_weights = conditional_step(
            piece.proposal, t, step, log_weights, log_future, reference[t], *draws
        )
        health += (log_future[..., -1] + log_weights[..., -1]).clamp(0, 0)
        states.append(state)
        ancestors.append(parents)
    closing = predict(len(uniforms), states[-1]).log_prob(reference[-1])
    last = pick(log_weights + closing, uniforms[-1, ..., :1])
    blocks = torch.cat([reference[0], trace_back(states[1:], ancestors, last)], dim=-2)
    # Zero, unless the reference's own weight was NaN: that must not pass for a chain at rest.
    return blocks + health[..., None, None]
