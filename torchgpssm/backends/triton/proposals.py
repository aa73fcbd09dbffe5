"""A proposal as Triton functions. They are the torch code of `smc.proposals`, traced."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.backends.tapes import trace_log_density
from torchgpssm.backends.triton.availability import traced
from torchgpssm.backends.triton.expressions import zero_function
from torchgpssm.backends.triton.launching import dense
from torchgpssm.backends.triton.source import TapeFunction, function_of, library_function
from torchgpssm.backends.triton.transition import FusedTransition, as_normal, as_step
from torchgpssm.model.normal import Normal
from torchgpssm.modes import plain_modes
from torchgpssm.smc.proposals import Bootstrap, FullyAdapted, Proposal
from torchgpssm.tracing.trace import example_rows


class ProposalForm(NamedTuple):
    """Functions of a lane's step, and of `data`, which is its row of the measurements.

    Attributes:
        look_ahead: log p(y) from [step, data], or zero unless it `is_adapted`.
        log_step: the step's log-density from [step, x].
        draw: x from [step, data, normal draws].
        weigh: log p(y | x) from [x, data], or zero if it `is_adapted`.
    """

    is_adapted: bool
    data_width: int
    look_ahead: TapeFunction
    log_step: TapeFunction
    draw: TapeFunction
    weigh: TapeFunction


class ProposalTensors(NamedTuple):
    data: Tensor  # (rows, data_width)
    constants: Tensor  # of `weigh`


def fused_proposal(proposal: Proposal, f: FusedTransition) -> tuple[ProposalForm, ProposalTensors]:
    """Raises `Unserved` if the likelihood cannot be traced."""
    size, is_full = f.form.state_dim, f.form.is_full
    if isinstance(proposal, Bootstrap):
        u, y, observed = (part.flatten(0, -2) for part in proposal.data)
        data = dense(torch.cat([u, y, observed], 1))
        likelihood = proposal.likelihood
        tape = traced("its likelihood", trace_log_density, likelihood, size, u, y, f.examples)
        form = step_functions(size, is_full, measurements=0, data_width=data.shape[1])
        form = form._replace(weigh=function_of(tape, size + data.shape[1]))
        return form, ProposalTensors(data, dense(torch.from_numpy(tape.constants[0]).to(u.device)))
    parts = [proposal.rows.flatten(-2), proposal.values, proposal.constant[..., None]]
    data = dense(torch.cat(parts, -1).flatten(0, -2))
    form = step_functions(size, is_full, proposal.values.shape[-1], data.shape[1])
    return form, ProposalTensors(data, data)


@functools.cache
def step_functions(size: int, is_full: bool, measurements: int, data_width: int) -> ProposalForm:
    """For `size` states. With no `measurements` a particle is drawn from its step alone."""

    def adapted(data: Tensor) -> FullyAdapted:
        rows, values, constant = data[None].split([measurements * size, measurements, 1], -1)
        return FullyAdapted(rows.unflatten(-1, (measurements, size)), values, constant[..., 0])

    def look_ahead(step: Tensor, data: Tensor) -> Tensor:
        return adapted(data).look_ahead(0, as_normal(step, size, is_full))

    def log_step(step: Tensor, x: Tensor) -> Tensor:
        return as_normal(step, size, is_full).log_prob(x)

    def draw(step: Tensor, data: Tensor, white: Tensor) -> Tensor:
        normal = as_normal(step, size, is_full)
        return adapted(data).draw(0, normal, white) if measurements else normal.draw(white)

    with plain_modes():
        like = torch.zeros((), dtype=torch.float64, device="cpu")
        widths = [size, size, data_width, size]
        mean, variance, data, x = example_rows(sum(widths), like).split(widths, 1)
        step = as_step(Normal(mean, variance.abs()), is_full)
        return ProposalForm(
            is_adapted=measurements > 0,
            data_width=data_width,
            look_ahead=library_function(look_ahead, step, data)
            if measurements
            else zero_function(),
            log_step=library_function(log_step, step, x),
            draw=library_function(draw, step, data, x),
            weigh=zero_function(),
        )
