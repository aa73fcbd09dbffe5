"""A posterior's health, in numbers and in words."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.errors import GPSSMWarning
from torchgpssm.model.joint import complete_data
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.prediction.diagnostics import effective_sample_size, r_hat, whiteness
from torchgpssm.prediction.filtering import collapse_message, pooled_outputs, run_filter
from torchgpssm.prediction.snapshot import Snapshot

STUCK_BELOW = 0.05
_FILTERED_ROWS = 5000


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Posterior.summary` found.

    Attributes:
        hyperparameters: values by name.
        update_rate: the share of states that a sweep changed.
        effective_sample_size, r_hat: of the log-density of the outputs and of the whole model
            over the draws, which do not depend on the states' sign or order. Empty if a chain has
            fewer than four draws.
        whiteness: for each output, the Ljung-Box p-value of its one-step residuals.
        warnings: what is wrong and what to do about it.
        report: what `identify` tried and chose.
        backend: "compiled" or "torch", whichever ran the fit and makes the predictions.
        backend_reason: why that one; it says so if the fit ran on the other.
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


def summarise(
    snapshots: list[Snapshot],
    update_rate: Tensor,
    chains: int,
    method: str,
    report: str,
    drawn_on: str | None,
) -> Summary:
    """The sampler's figures are the first model's; the residuals are those of all pooled."""
    lead, problems = snapshots[0], []
    traces = {name: trace.view(chains, -1) for name, trace in _traces(lead).items()}
    traces = {name: trace for name, trace in traces.items() if trace.shape[1] >= 4}
    sizes = {name: float(effective_sample_size(trace)) for name, trace in traces.items()}
    ratios = {name: float(r_hat(trace)) for name, trace in traces.items()}
    rate = float(update_rate.mean())
    if rate < STUCK_BELOW:
        problems.append(stuck_message(rate))

    record = lead.record.rows(0, _FILTERED_ROWS)
    generator, residuals, survivals = make_generator(0, record.y.device), [], []
    for experiment in record.experiments():
        runs = [run_filter(snapshot, experiment, method, 500, generator) for snapshot in snapshots]
        one_step = pooled_outputs(snapshots, [run.predicted for run in runs], experiment.u)
        residuals.append((experiment.measured - one_step.mean) / one_step.variance.sqrt())
        survivals.append(runs[0].survival)
    problems += filter(None, [collapse_message(torch.cat(survivals), len(runs[0].last))])
    for problem in problems:
        warnings.warn(problem, GPSSMWarning, stacklevel=4)

    names = record.output_names or [f"y[{i}]" for i in range(record.y.shape[1])]
    p_values = whiteness(torch.cat(residuals), record.first.cumsum(0)).tolist()
    white = dict(zip(names, p_values, strict=True))
    model = lead.model
    backend, reason = model._chosen_backend()
    if drawn_on not in (None, backend):
        reason += f" (the fit itself ran on {drawn_on})"
    summary = Summary(
        model.hyperparameters(), rate, sizes, ratios, white, (), report, backend, reason
    )
    if max(ratios.values(), default=1.0) > 1.2:
        problems.append(
            "R-hat is above 1.2: the draws have not settled, or are too few to tell. "
            "Draw more with num_samples."
        )
    if not summary.residuals_are_white:
        problems.append("The model leaves dynamics unexplained. Try more states or iterations.")
    return replace(summary, warnings=tuple(problems))


def _traces(snapshot: Snapshot) -> dict[str, Tensor]:
    model, record = snapshot.model, snapshot.record
    data = (record.u, record.y, record.observed)
    return {
        "log p(y | x)": torch.stack(
            [observation_log_prob(model.likelihood, x, *data).sum() for x in snapshot.trajectories]
        ),
        "log p(y, x)": torch.stack(
            [model._log_joint(complete_data(x, record), quick=True) for x in snapshot.trajectories]
        ),
    }
