"""Whether a fitted model, with its dead times, explains what the screen suspects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.array_types import Array
from torchgpssm.data import screen
from torchgpssm.data.record import Record, bridged
from torchgpssm.data.screen import Finding, Kind, Screen, Suspects
from torchgpssm.errors import NumericalError, warn
from torchgpssm.prediction.filtering import FilterState, one_step, passes
from torchgpssm.prediction.member import Filtering
from torchgpssm.prediction.mixture import Mixture

# In nats. A fit can gain a few from any odd input, by bending the response to suit the noise.
CLEAR = 20.0
_PARTICLES = 200


class Judge:
    """For a record that has the suspects in it, and that follows on `state` if one is given."""

    def __init__(self, mixture: Mixture, method: str, state: FilterState | None = None) -> None:
        self.mixture, self.state = mixture, state
        self.method = method if state is None else state.method

    def __call__(self, suspects: Suspects) -> list[Finding]:
        """The outputs that the model does not foresee, and the inputs that y contradicts."""
        outputs = self.unforeseen(suspects)
        gains = self.responses(suspects, outputs)
        return outputs + [
            finding
            for finding, gain in gains
            if gain < (CLEAR if finding.kind == Kind.CODE else -CLEAR)
        ]

    def unforeseen(self, suspects: Suspects) -> list[Finding]:
        """Those in y of which a filter that does not see them misses most."""
        record = suspects.record_without([])
        outputs = [finding for finding in suspects.findings if finding.column < record.y.shape[1]]
        if not outputs:
            return []
        blind, first = _hidden(record, outputs, suspects.places), self.mixture.first
        y, others = (screen.rows_of(variant).y for variant in (record, blind))
        errors, found = y - self._predicted(blind)[0].cpu().numpy(), []
        # A model can bend its first state to fit anything on so many rows.
        settling = self.mixture.memory + first.model.state_dim if self.state is None else 0
        ages = np.concatenate([np.arange(length) for length in record.lengths])
        for finding in outputs:
            rows, i = suspects.places[finding.rows], finding.column
            rows = rows[ages[rows] >= settling]
            if not len(rows) or (finding.kind == Kind.JUMP and not record.u.shape[1]):
                found.append(finding)
                continue
            # What there is to explain: the leap from the last reading, or else y's usual spread.
            leaps = y[rows, i] - _last_readings(others[:, i], float(first.y.mean[i]))[rows]
            size = max(np.mean(leaps**2), float(first.y.scale[i]) ** 2)
            if not np.mean(errors[rows, i] ** 2) < size / 2:
                found.append(finding)
        return found

    def responses(self, suspects: Suspects, outputs: list[Finding]) -> list[tuple[Finding, float]]:
        """For each in u, how much likelier y is with it than with a usual value, in nats.

        The `outputs` that were not foreseen do not count.
        """
        record, found = _hidden(suspects.record_without([]), outputs, suspects.places), []
        for finding in (
            finding for finding in suspects.findings if finding.column >= record.y.shape[1]
        ):
            u = record.u.detach().clone()
            u[suspects.places[finding.rows], finding.column - record.y.shape[1]] = torch.nan
            means = u.nanmean(0).where(~u.isnan().all(0), self.mixture.first.u.mean)
            # A line across it suits a slow input, and the mean a quick one.
            line = bridged(u, record.lengths)
            usual = (filled.where(~filled.isnan(), means) for filled in (line, u))
            without = max(self._predicted(replace(record, u=filled))[1] for filled in usual)
            given = self._predicted(record)[1]
            found.append((finding, given - without if given != without else 0.0))
        return found

    @torch.no_grad()
    def _predicted(self, record: Record) -> tuple[Tensor, float]:
        """Each row's mean given the rows before it, and the log-likelihood."""
        how = Filtering(self.method, _PARTICLES, make_generator(0, record.y.device), warn=None)
        means, total = [], 0.0
        try:
            for done in passes(self.mixture, record, how, self.state):
                means.append((found := one_step(self.mixture, done)).mean)
                total += float(found.log_prob(done.record.measured).sum())
        except NumericalError:
            return torch.full_like(record.y, torch.nan), -np.inf
        return torch.cat(means), total


def _hidden(record: Record, outputs: list[Finding], places: np.ndarray) -> Record:
    observed = record.observed.clone()
    for finding in outputs:
        observed[places[finding.rows], finding.column] = False
    return replace(record, observed=observed)


def _last_readings(values: Array, usual: float) -> Array:
    """(T,) each row's, or the latest before it; `usual` where there is none yet."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))))
    return np.append(values, usual)[latest]


def review_training(
    mixture: Callable[[], Mixture],
    method: str,
    record: Record,
    delays: tuple[int, ...],
    is_judged: bool,
    is_one_plant: bool,
) -> None:
    """Name what only the fitted model could tell: suspects, unless that is done, and changes.

    A model that gives each experiment its own values expects changes, and is not `is_one_plant`.
    """
    if not record.schema.screened or record.y.is_meta:
        return
    rows, found = screen.rows_of(record), list[Finding]()
    places = np.arange(len(record))
    everything = screen.findings_in(rows, Screen(masks=False))
    if not is_judged:
        odd = [finding for finding in everything if finding.kind in (Kind.ODD, Kind.JUMP)]
        found = Judge(mixture(), method)(Suspects(odd, places, lambda _: record)) if odd else []
    if is_one_plant and not (found or any(finding.kind != Kind.ODD for finding in everything)):
        # Until the dead times have passed, the inputs that act are invented.
        seen = screen.rows_of(record.delayed(delays))
        is_early = np.concatenate([np.arange(n) < max(delays, default=0) for n in record.lengths])
        found = screen.changes_of_plant(
            seen._replace(y=np.where(is_early[:, None], np.nan, seen.y))
        )
    if found:
        # A row that was filled in goes by the caller's row before it.
        order = record.given_rows.argsort(kind="stable")
        numbers = order[(record.given_rows[order].searchsorted(places, "right") - 1).clip(0)]
        names = screen.column_names(record.schema, rows.y.shape[1], rows.u.shape[1])
        warn(screen.message([], found, names, numbers))
