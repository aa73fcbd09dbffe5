"""A posterior's health, in numbers and in words."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.diagnostics import advice
from torchgpssm.diagnostics.convergence import effective_sample_size, r_hat
from torchgpssm.diagnostics.residuals import correlations
from torchgpssm.errors import warn
from torchgpssm.model.joint import complete_data
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.model.workings import Workings
from torchgpssm.prediction.ensemble import Ensemble
from torchgpssm.prediction.filtering import collapse_message, one_step, run_filter
from torchgpssm.prediction.snapshot import Snapshot

STUCK_BELOW = 0.05
_FILTERED_ROWS, _UNSETTLED = 5000, 1.5


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Posterior.summary` found.

    Attributes:
        hyperparameters: values by name.
        update_rate: the share of states that a sweep changed.
        effective_sample_size, r_hat: of the log-density of the outputs and of the whole model
            over the draws, which do not depend on the states' sign or order. Empty if a chain has
            fewer than four draws, or if the draws are independent, as those of `identify` are.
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
    ensemble: Ensemble,
    update_rate: Tensor,
    chains: int,
    method: str,
    report: str,
    made_by: str,
    drawn_on: str | None,
) -> Summary:
    """The sampler's figures are the first model's; the residuals are those of all pooled."""
    lead, snapshots, problems = ensemble.lead, ensemble.teams[0].snapshots, []
    traces = {name: trace.view(chains, -1) for name, trace in _traces(lead).items()}
    traces = {name: trace for name, trace in traces.items() if trace.shape[1] >= 4}
    sizes = {name: float(effective_sample_size(trace)) for name, trace in traces.items()}
    ratios = {name: float(r_hat(trace)) for name, trace in traces.items()}
    rate, sampled = float(update_rate.mean()), made_by != "identify"
    if rate < STUCK_BELOW and sampled:
        problems.append(stuck_message(rate))

    record = lead.record.rows(0, _FILTERED_ROWS)
    generator, residuals, survivals = make_generator(0, record.y.device), [], []
    for whole in record.experiments():
        # Until the dead times have passed the inputs are invented, and a direct fit starts anew.
        invented = min(max(lead.model.input_delays, default=0), len(whole) // 2)
        start = 0 if lead.weight_draws is None else invented
        experiment = whole.rows(start, len(whole))
        runs = [run_filter(snapshot, experiment, method, 500, generator) for snapshot in snapshots]
        predicted = one_step(ensemble, runs, experiment.u)
        white = (experiment.measured - predicted.mean) / predicted.variance.sqrt()
        residuals += [torch.nan * whole.y[:invented], white[invented - start :]]
        survivals.append(runs[0].survival)
    problems += filter(None, [collapse_message(torch.cat(survivals), len(runs[0].last))])
    for problem in problems:
        warn(problem)

    names = record.schema.outputs.names or [f"y[{i}]" for i in range(record.y.shape[1])]
    found = correlations(torch.cat(residuals), record.u[:, :0], record.first.cumsum(0))
    whiteness = dict(zip(names, found.p_values.tolist(), strict=True))
    if sampled and max(ratios.values(), default=1.0) > _UNSETTLED:
        problems.append(
            f"R-hat is above {_UNSETTLED:g}: the draws have not settled, or are too few to tell. "
            "Draw more with num_samples or thin."
        )
    if found.coloured_output() is not None:
        problems.append(f"The model leaves dynamics unexplained: {advice.RICHER_MODEL[made_by]}.")
    backend, reason = Workings(lead.model).backend
    if drawn_on not in (None, backend):
        reason += f" (the fit itself ran on {drawn_on})"
    values = lead.model.hyperparameters()
    return Summary(values, rate, sizes, ratios, whiteness, tuple(problems), report, backend, reason)


def _traces(snapshot: Snapshot) -> dict[str, Tensor]:
    if snapshot.weight_draws is not None:
        return {}
    model, record = snapshot.model, snapshot.record
    data = (record.u, record.y, record.observed)
    return {
        "log p(y | x)": torch.stack(
            [observation_log_prob(model.likelihood, x, *data).sum() for x in snapshot.trajectories]
        ),
        "log p(y, x)": torch.stack(
            [
                Workings(model).log_joint(complete_data(x, record), quick=True)
                for x in snapshot.trajectories
            ]
        ),
    }
