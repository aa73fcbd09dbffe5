"""Sample paths, each under its own draw of f, in one launch."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchgpssm.backends.triton.basis import BasisTensors
from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.backends.triton.launching import decoded, dense, launch
from torchgpssm.backends.triton.proposals import step_functions
from torchgpssm.backends.triton.tiles import lanes_from, load_row, program_number, store_row
from torchgpssm.backends.triton.transition import (
    TransitionTensors,
    fused_transition,
    next_step,
    store_moments,
)
from torchgpssm.model.paths import path_draws
from torchgpssm.smc.markov import MarkovModel

_LANES = tl.constexpr(32)


class _PathTensors(NamedTuple):
    """Steps `begin` to `end`. A lane is one path."""

    lanes: int
    begin: int
    end: int
    inputs_a_step: int  # 1 if the paths share them
    draws_a_step: int
    u: Tensor  # (steps, inputs_a_step, U)
    white: Tensor  # (end − begin, draws_a_step)
    states: Tensor  # (steps + 1, count, D)
    moments: Tensor


class SamplePaths:
    """Under `inputs` (steps, 1 or count, U), for a model with one draw of f for each path.

    Building it raises `Unserved` if the model has no fused form.
    """

    def __init__(self, model: MarkovModel, inputs: Tensor) -> None:
        self.inputs = inputs
        self.f = fused_transition(model, inputs[:, 0])
        form = self.f.form
        self.forms = {
            "basis_form": self.f.basis_form,
            "form": form,
            "proposal_form": step_functions(form.state_dim, form.is_full, 0, 0),
        }

    def run(self, start: Tensor, noise_scale: Tensor | None, generator: torch.Generator) -> Tensor:
        """As `Stepper.run`."""
        u, count, done = dense(self.inputs), len(start), 0
        states = u.new_empty(len(u) + 1, *start.shape)
        states[0] = start
        moments = self.f.new_moments(count)
        # The interpreter has no cache to stay within, and its draws do not depend on the pieces.
        for white in path_draws(len(u), start, noise_scale, generator, cpu_numbers=2**24):
            end = done + len(white)
            paths = _PathTensors(
                count, done, end, u.shape[1], white.shape[1], u, white, states, moments
            )
            programs = -(-count // _LANES.value)
            launch(paths_kernel, programs, self.f.basis, self.f.tensors, paths, forms=self.forms)
            done = end
        return states.to(start)


@triton.jit
def paths_kernel(
    basis: BasisTensors,
    f: TransitionTensors,
    paths: _PathTensors,
    basis_form: tl.constexpr,
    form: tl.constexpr,
    proposal_form: tl.constexpr,
) -> None:
    basis = BasisTensors(*decoded(basis))
    paths = _PathTensors(*decoded(paths))
    lane, inside = lanes_from(program_number() * _LANES, paths.lanes, _LANES)
    lane = lane[:, None]
    inside = inside[:, None]
    coefficients = f.coefficients + lane * form.state_dim * basis.point_count
    own_input = tl.minimum(lane, paths.inputs_a_step - 1)
    for t in steps(paths.begin, paths.end):
        x = load_row(paths.states, t * paths.lanes + lane, form.state_dim)
        z = x + load_row(paths.u, t * paths.inputs_a_step + own_input, form.input_dim)
        out = paths.moments + lane * form.moments_width
        store_moments(basis, basis_form, z, coefficients, out, inside)
        tl.debug_barrier()
        step = next_step(f, form, z, paths.moments, lane)
        draws = paths.white + (t - paths.begin) * paths.draws_a_step
        x = proposal_form.draw(step + load_row(draws, lane, form.state_dim), None)
        store_row(paths.states, (t + 1) * paths.lanes + lane, x, inside)
        tl.debug_barrier()
