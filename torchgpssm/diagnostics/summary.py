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
    Sampling,
    best_noise_step,
    effective_sample_size,
    r_hat,
    unmixed_message,
)
from torchgpssm.diagnostics.free_runs import free_run
from torchgpssm.errors import warn
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.joint import complete_data, log_joint
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.prediction.filtering import Pass, one_step, passes
from torchgpssm.prediction.gp_member import GPMember
from torchgpssm.prediction.member import Filtering, Member
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.prediction.prediction import finite_variance

_FILTERED_ROWS, _PARTICLES = 5000, 500
_VARIANCES = ("noise", "process_noise", "outputscale")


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
    _is_pool: bool = False

    @property
    def residuals_are_white(self) -> bool:
        """Whether no output fails the test at the 1% level, over all outputs."""
        return min(self.whiteness.values()) * len(self.whiteness) > 0.01

    def __repr__(self) -> str:
        values = {_with_unit(name): value for name, value in self.hyperparameters.items()}
        width = max(map(len, values))
        lines = [self.report, ""] if self.report else []
        lines += ["Hyper-parameters" + " of the first model" * self._is_pool]
        lines += [f"  {name:{width}}  {_brief(value)}" for name, value in values.items()]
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


def _with_unit(name: str) -> str:
    is_variance = name.rpartition(".")[2].partition("[")[0] in _VARIANCES
    return f"{name} (variance)" if is_variance else name


def _brief(values: Tensor) -> str:
    if values.numel() > 8:
        return f"{tuple(values.shape)} values from {values.min():.3g} to {values.max():.3g}"
    return ", ".join(f"{value:.4g}" for value in values.flatten().tolist())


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
    first, problems, traces, rate = mixture.first, list[str](), {}, math.nan
    if sampling is not None:
        rate = float(sampling.update_rate.mean())
        problems += _problems_of_sampling(cast(GPMember, first), sampling, made_by == "fit")
        if len(first.states) >= 4 * sampling.chains:
            traces = _traces(cast(GPMember, first), sampling.chains)
    sizes = {name: float(effective_sample_size(trace)) for name, trace in traces.items()}
    ratios = {name: float(r_hat(trace)) for name, trace in traces.items()}

    record = first.record.rows(0, _FILTERED_ROWS)
    errors = _training_errors(mixture, record, method)
    problems += errors.warnings
    names = record.schema.outputs.names or [f"y[{i}]" for i in range(record.y.shape[1])]
    found = correlations(errors.residuals, record.u[:, :0], record.first.cumsum(0))
    whiteness = dict(zip(names, found.p_values.tolist(), strict=True))
    is_coloured = found.coloured_output() is not None
    problems += filter(None, [cause_of_misfit(first, errors.gain, is_coloured, made_by)])
    problems += cautions
    model = first.model
    chosen, reason = choose_backend(model)
    backend, reason = chosen.name, "; ".join([reason, *first.backend_notes(chosen)])
    if sampling is not None and sampling.drawn_on not in (None, backend):
        reason += f" (the fit itself ran on {sampling.drawn_on})"
    return Summary(
        hyperparameters=model.hyperparameters(),
        update_rate=rate,
        effective_sample_size=sizes,
        r_hat=ratios,
        whiteness=whiteness,
        warnings=tuple(problems),
        report=report,
        backend=backend,
        backend_reason=reason,
        _is_pool=len(mixture.members) > 1,
    )


def _problems_of_sampling(member: GPMember, sampling: Sampling, has_learned: bool) -> list[str]:
    """Those of which `fit` and `smooth` warn."""
    problems = []
    if text := unmixed_message(member.model, member.record, member.states, sampling):
        warn(text)
        problems.append(text)
    if has_learned and sampling.is_noise_trainable:
        step = best_noise_step(member)
        problems += [step.message] if step.gain > CLEAR_GAIN else []
    return problems + (free_run(member).warnings if has_learned else [])


class _Errors(NamedTuple):
    """Of one-step predictions of the training rows."""

    residuals: Tensor  # (T, P), in standard deviations
    gain: float  # in nats for each value of y, over a model with no dynamics
    warnings: list[str]


def _training_errors(mixture: Mixture, record: Record, method: str) -> _Errors:
    first = mixture.first
    if (known := first.training_errors(len(record))) is not None:
        missed, variances = known
        return _Errors(missed / variances.sqrt(), math.inf, [])
    residuals, gain, warnings = [], 0.0, list[str]()
    how = Filtering(method, _PARTICLES, make_generator(0, record.y.device), warnings.append)
    near = Mixture(mixture.weights, (), mixture.widths)
    for experiment in record.experiments():
        # Until the dead times have passed, the inputs that act are invented.
        invented = min(mixture.memory - 1, len(experiment) // 2)
        for done in passes(near, experiment, how, None):
            predicted, y = one_step(mixture, done), done.record.measured
            residuals.append((y - predicted.mean) / finite_variance(predicted).sqrt())
            residuals[-1][: max(0, invented - done.start)] = torch.nan
            gain += float(predicted.log_prob(y).sum() - _without_dynamics(first, done).sum())
    for text in warnings[:1]:
        warn(text)
    return _Errors(torch.cat(residuals), gain / max(1, int(record.observed.sum())), warnings[:1])


def _without_dynamics(member: Member, done: Pass) -> Tensor:
    """(n,) log-densities of a pass's rows, if each had any of the training record's states."""
    visited = member.states[0, evenly_spaced(member.states.shape[1], 128, member.states)]
    states = member.path_states(visited).expand(len(done.record), -1, -1)
    blind = done._replace(runs={member: done.runs[member]._replace(predicted=states)})
    return one_step(Mixture({member: 1.0}), blind).log_prob(done.record.measured)


def _traces(member: GPMember, chains: int) -> dict[str, Tensor]:
    model, record = member.model, member.record.delayed(member.model.input_delays)
    data, prior = (record.u, record.y, record.observed), member.backend.prior(model)
    outputs = [observation_log_prob(model.likelihood, x, *data).sum() for x in member.states]
    joint = [log_joint(model, prior, complete_data(x, record)) for x in member.states]
    traces = {"log p(y | x)": outputs, "log p(y, x)": joint}
    return {name: torch.stack(values).view(chains, -1) for name, values in traces.items()}
