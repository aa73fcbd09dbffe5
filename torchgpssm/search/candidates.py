"""Fitting proposed structures, each once for every held-out stretch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags
from torchgpssm.blackbox import augment
from torchgpssm.blackbox.evidence import fit_system, with_likeliest_noise
from torchgpssm.blackbox.gauss_newton import FittedBlackBox, descend
from torchgpssm.blackbox.held_out import Folds
from torchgpssm.blackbox.starts import without_feedthrough
from torchgpssm.blackbox.system import BlackBox
from torchgpssm.data.regressions import Rows
from torchgpssm.search.progress import Progress
from torchgpssm.search.score import FAR, NEAR, HeldOut, log_errors, score

# Of the disturbance that a model fitted by simulation gets.
_LAGS = 2
# In nats a row: how far a candidate may lag after one, two and three stretches, and still go on.
_MAY_LAG = (0.6, 0.3, 0.3)
# In nats a row. Less is no evidence, however steady.
_LEAST_GAIN = 0.02


class Proposal(NamedTuple):
    """A structure, and how to start it.

    Attributes:
        start: from some rows, the parent's fit to those or None, and random numbers.
        shares_start: whether its fits may start from one to all the rows. For linear one-step
            models alone, that agrees with fits from scratch; it would flatter any other.
        races: whether it is given up once it lags far behind.
    """

    family: str
    start: Callable[[Rows, Any, np.random.Generator], BlackBox]
    iterations: int
    parent: Candidate | None = None
    shares_start: bool = False
    races: bool = True


@dataclass(frozen=True, eq=False)
class Candidate:
    family: str
    fits: list[FittedBlackBox]  # fit k has not seen stretch k
    held_out: HeldOut
    scores: Array  # (FOLDS, LENGTHS) `log_errors`
    far: float  # the score in long forecasts
    usable: bool  # False if it needs more states than were allowed; it may still be a parent

    @property
    def system(self) -> BlackBox:
        return self.fits[-1].system

    @property
    def near(self) -> float:
        return float(self.scores[:, NEAR].mean())

    @property
    def overall(self) -> float:
        return float(self.scores.mean())

    def beats(self, twin: Candidate, errors: float = 1.0, lengths: slice = slice(None)) -> bool:
        """Whether by more than so many standard `errors` of the gain from stretch to stretch."""
        gains = (twin.scores - self.scores)[:, lengths].mean(1)
        return bool(gains.mean() > _LEAST_GAIN + errors * gains.std(ddof=1) / len(gains) ** 0.5)

    def __str__(self) -> str:
        system = self.system
        features = f", {system.units} features" if system.units else ""
        criterion = "next step" if system.has_gain else "simulation"
        return f"{self.family}, order {system.order}{features}, by {criterion}"


@dataclass
class Search:
    """The candidates for a scaled record, whose inputs are delayed already.

    Attributes:
        direct: (U,) the delayed inputs that may act on y in their own row.
        under_feedback: some input follows y.
    """

    folds: Folds
    most_states: int
    effort: float
    progress: Progress
    rng: np.random.Generator
    direct: Flags
    under_feedback: bool
    tried: list[Candidate] = field(default_factory=list)
    is_curved: bool = False  # as `hints.is_curved` found
    count: int = 0  # with those that were given up

    @property
    def outputs(self) -> int:
        return self.folds.rows.y.shape[1]

    @property
    def is_driven(self) -> bool:
        """Whether any input moves."""
        return bool(np.ptp(self.folds.rows.u, axis=0).any())

    def run(self, proposals: Iterable[Proposal]) -> list[Candidate]:
        """Fit and judge them, on all threads. Those that diverge or lag far are left out."""
        wanted = list(proposals)
        pairs = zip(wanted, self.rng.spawn(len(wanted)), strict=True)
        found = [*filter(None, self.progress.results(partial(self._judge, *p) for p in pairs))]
        self.tried += found
        self.count += len(wanted)
        return found

    def drop(self, candidates: Iterable[Candidate]) -> None:
        for candidate in list(candidates):
            self.tried.remove(candidate)

    def iterations(self, usual: int) -> int:
        return max(min(usual, 9), round(usual * min(self.effort**0.5, 3.0)))

    def completed(self, system: BlackBox, rows: Rows) -> BlackBox:
        """A model fitted by simulation gets noise too, so that it can filter."""
        outputs = len(system.noise)
        if system.has_gain:
            return system
        if (lags := min(_LAGS, (self.most_states - system.order) // outputs - 1)) > 0:
            return augment.with_disturbance(system, rows, lags)
        return with_likeliest_noise(augment.with_process_noise(system), rows)

    @np.errstate(all="ignore")
    def _judge(self, proposal: Proposal, rng: np.random.Generator) -> Candidate | None:
        folds, fits, systems, errors, scores = self.folds, [], [], [], []
        try:
            for fold, fit in enumerate(self._fits(proposal, rng)):
                if not np.isfinite(fit.loss):
                    return None
                fits.append(fit)
                systems.append(self.completed(fit.system, folds.others[fold]))
                errors.append(folds.errors(systems[-1], fold))
                scores.append(log_errors(errors[-1], folds, fold))
                if proposal.races and self._lags(fit.system, np.array(scores)):
                    return None
        except np.linalg.LinAlgError:
            return None
        forecasts = np.stack([folds.forecast(system) for system in systems])
        held_out = HeldOut(errors, np.concatenate(forecasts - forecasts.mean(0)))
        usable = max(map(augment.states_needed, systems)) <= self.most_states
        far = score(held_out, folds, FAR)
        return Candidate(proposal.family, fits, held_out, np.array(scores), far, usable)

    def _lags(self, system: BlackBox, scores: Array) -> bool:
        """Behind a model with no more states, in both short and long forecasts so far.

        With no sign of curvature, features must do better than that against a model with none.
        """
        for rival in self.tried if len(scores) <= len(_MAY_LAG) else ():
            lags, margin = scores - rival.scores[: len(scores)], _MAY_LAG[len(scores) - 1]
            if system.units and not rival.system.units:
                margin += _MAY_LAG[-1] if self.is_curved else -_MAY_LAG[-1]
            smaller = rival.usable and rival.system.order <= system.order
            if smaller and min(lags[:, NEAR].mean(), lags[:, FAR].mean()) > margin:
                return True
        return False

    def _fits(self, proposal: Proposal, rng: np.random.Generator) -> Iterator[FittedBlackBox]:
        iterations, tick = self.iterations(proposal.iterations), self.progress.tick
        parent, whole = proposal.parent, self.folds.rows
        if proposal.shares_start:
            shared = fit_system(proposal.start(whole, None, rng), whole, iterations, tick)
            yield from (descend(shared, rows, iterations, tick) for rows in self.folds.others)
            return
        for fold, rows in enumerate(self.folds.others):
            start = proposal.start(rows, parent and parent.fits[fold].system, rng)
            yield fit_system(without_feedthrough(start, self.direct), rows, iterations, tick)
