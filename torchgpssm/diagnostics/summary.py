"""A posterior's health, in numbers and in words."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.backends.choice import choose_backend
from torchgpssm.data.record import Record
from torchgpssm.data.residuals import correlations
from torchgpssm.diagnostics.causes import cause_of_misfit
from torchgpssm.diagnostics.convergence import (
    CLEAR_GAIN,
    effective_sample_size,
    gain_from_less_noise,
    r_hat,
    unconverged_message,
)
from torchgpssm.errors import warn
from torchgpssm.model.joint import complete_data, log_joint
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.prediction.filtering import collapse_message, one_step, passes
from torchgpssm.prediction.gp_member import GPMember
from torchgpssm.prediction.member import Filtering
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.prediction.prediction import finite_variance

STUCK_BELOW = 0.05
_FILTERED_ROWS, _PARTICLES, _UNSETTLED = 5000, 500, 1.5


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Posterior.summary` found.

    Attributes:
        hyperparameters: values by name.
        update_rate: the share of states that a sweep changed; NaN if no sampler ran.
        effective_sample_size, r_hat: of the log-density of the outputs and of the whole model
            over the draws, which do not depend on the states' sign or order. Empty if a chain has
            fewer than four draws, or if no sampler ran.
        whiteness: for each output, the Ljung-Box p-value of its one-step residuals.
        warnings: what is wrong and what to do about it.
        report: what `identify` tried and chose.
        backend: "compiled", "triton" or "torch", whichever makes the predictions.
        backend_reason: why that one, and which parts run in torch all the same. It says so if the
            fit ran on another back end.
    """

    hyperparameters: dict[str, Tensor]
    update_rate: float
    effective_sample_size: dict[str, float]
    r_hat: dict[str, float]
    whiteness: dict[str, float]
    warnings: tuple[str, ...]
    report: str
    backend: str
    backend_reason: str

    @property
    def residuals_are_white(self) -> bool:
        """Whether no output fails the test at the 1% level, over all outputs."""
        return min(self.whiteness.values()) * len(self.whiteness) > 0.01

    def __repr__(self) -> str:
        width = max(map(len, self.hyperparameters))
        lines = [self.report, ""] if self.report else []
        lines += ["Hyper-parameters"]
        lines += [f"  {name:{width}}  {_brief(v)}" for name, v in self.hyperparameters.items()]
        lines += [f"Back end: {self.backend}, since {self.backend_reason}"]
        if not math.isnan(self.update_rate):
            lines += ["Sampler", f"  update rate {self.update_rate:.2f}"]
        lines += [
            f"  {name}: effective sample size {size:.0f}, R-hat {self.r_hat[name]:.2f}"
            for name, size in self.effective_sample_size.items()
        ]
        lines += [f"One-step residuals are {'' if self.residuals_are_white else 'not '}white"]
        lines += [f"  {name}: Ljung-Box p = {p:.3f}" for name, p in self.whiteness.items()]
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])


def _brief(values: Tensor) -> str:
    if values.numel() > 8:
        return f"{tuple(values.shape)} values from {values.min():.3g} to {values.max():.3g}"
    return ", ".join(f"{value:.4g}" for value in values.flatten().tolist())


def stuck_message(update_rate: float) -> str:
    return (
        f"The chain is stuck: a sweep changes {update_rate:.1%} of the states, so the error bars "
        "are too narrow. Raise num_particles, shorten block_length, or start from a larger "
        "process_noise."
    )


class Sampling(NamedTuple):
    """What the sampler left, if one ran."""

    update_rate: Tensor
    chains: int
    is_noise_trainable: bool
    drawn_on: str | None  # the back end, if it is known


def summarise(
    mixture: Mixture,
    sampling: Sampling | None,
    *,
    method: str,
    report: str,
    made_by: str,
    cautions: tuple[str, ...],
) -> Summary:
    """The sampler's figures are the first member's; the residuals are those of the mixture."""
    first, problems, traces, rate = mixture.first, [], {}, math.nan
    if sampling is not None:
        rate = float(sampling.update_rate.mean())
        if len(first.states) >= 4 * sampling.chains:
            found_traces = _traces(cast(GPMember, first))
            traces = {name: trace.view(sampling.chains, -1) for name, trace in found_traces.items()}
    sizes = {name: float(effective_sample_size(trace)) for name, trace in traces.items()}
    ratios = {name: float(r_hat(trace)) for name, trace in traces.items()}
    if rate < STUCK_BELOW:
        warn(stuck_message(rate))
        problems.append(stuck_message(rate))

    record = first.record.rows(0, _FILTERED_ROWS)
    errors, residuals, survivals = _training_errors(mixture, record, method)
    problems += filter(None, [collapse_message(survivals, _PARTICLES)])

    names = record.schema.outputs.names or [f"y[{i}]" for i in range(record.y.shape[1])]
    found = correlations(residuals, record.u[:, :0], record.first.cumsum(0))
    whiteness = dict(zip(names, found.p_values.tolist(), strict=True))
    if max(ratios.values(), default=1.0) > _UNSETTLED:
        problems.append(
            f"R-hat is above {_UNSETTLED:g}: the draws have not settled, or are too few to tell. "
            "Draw more with num_samples or thin."
        )
    learned = made_by == "fit" and sampling is not None and sampling.is_noise_trainable
    if learned and (gain := gain_from_less_noise(first)) > CLEAR_GAIN:
        problems.append(unconverged_message(gain))
    is_coloured = found.coloured_output() is not None
    problems += filter(None, [cause_of_misfit(first, errors, is_coloured, made_by)])
    problems += cautions
    model = first.model
    chosen, reason = choose_backend(model)
    backend, reason = chosen.name, "; ".join([reason, *first.backend_notes(chosen)])
    if sampling is not None and sampling.drawn_on not in (None, backend):
        reason += f" (the fit itself ran on {sampling.drawn_on})"
    values = model.hyperparameters()
    return Summary(values, rate, sizes, ratios, whiteness, tuple(problems), report, backend, reason)


def _training_errors(
    mixture: Mixture, record: Record, method: str
) -> tuple[Tensor, Tensor, Tensor]:
    """One-step errors (T, P), the same in standard deviations, and the filter's survival."""
    if (known := mixture.first.training_errors(len(record))) is not None:
        missed, variances = known
        return missed, missed / variances.sqrt(), torch.ones_like(missed[:, 0])
    how = Filtering(method, _PARTICLES, make_generator(0, record.y.device))
    errors, residuals, survivals = [], [], []
    for experiment in record.experiments():
        # Until the dead times have passed, the inputs that act are invented.
        invented = min(mixture.memory - 1, len(experiment) // 2)
        for done in passes(Mixture(mixture.weights, (), mixture.widths), experiment, how, None):
            predicted = one_step(mixture, done)
            errors.append(done.record.measured - predicted.mean)
            residuals.append(errors[-1] / finite_variance(predicted).sqrt())
            residuals[-1][: max(0, invented - done.start)] = torch.nan
            survivals.append(done.survival)
    return torch.cat(errors), torch.cat(residuals), torch.cat(survivals)


def _traces(member: GPMember) -> dict[str, Tensor]:
    model, record = member.model, member.record.delayed(member.model.input_delays)
    data, prior = (record.u, record.y, record.observed), member.backend.prior(model)
    outputs = [observation_log_prob(model.likelihood, x, *data).sum() for x in member.states]
    joint = [log_joint(model, prior, complete_data(x, record)) for x in member.states]
    return {"log p(y | x)": torch.stack(outputs), "log p(y, x)": torch.stack(joint)}
