"""Fitting proposed structures, each once for every held-out stretch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchgpssm.compiled.threads import run_tasks
from torchgpssm.data.regressions import Rows
from torchgpssm.innovations import additions
from torchgpssm.innovations.evidence import fit_system, with_likeliest_noise
from torchgpssm.innovations.gauss_newton import Fit, descend
from torchgpssm.innovations.held_out import Folds
from torchgpssm.innovations.system import System
from torchgpssm.search.score import FAR, NEAR, HeldOut, score

# Of the disturbance that a model fitted by simulation gets.
_LAGS = 2


class Proposal(NamedTuple):
    """A structure, and how to start it.

    Attributes:
        start: from the parent's fit to some rows or, with no parent, from those rows.
        shares_start: whether its fits may start from one to all the rows. For linear one-step
            models alone, that agrees with fits from scratch; it would flatter any other.
    """

    family: str
    start: Callable[[Any, np.random.Generator], System]
    iterations: int
    parent: Candidate | None = None
    shares_start: bool = False


@dataclass(frozen=True, eq=False)
class Candidate:
    family: str
    fits: list[Fit]  # fit k has not seen stretch k
    held_out: HeldOut
    near: float  # the scores in short and in long forecasts
    far: float
    usable: bool  # False if it needs more states than were allowed; it may still be a parent

    @property
    def system(self) -> System:
        return self.fits[-1].system

    def __str__(self) -> str:
        system = self.system
        features = f", {system.units} features" if system.units else ""
        criterion = "next step" if system.has_gain else "simulation"
        return f"{self.family}, order {system.order}{features}, by {criterion}"


@dataclass
class Search:
    """The candidates for a scaled record, whose inputs are delayed already."""

    folds: Folds
    most_states: int
    effort: float
    threads: int
    rng: np.random.Generator
    tried: list[Candidate] = field(default_factory=list)

    @property
    def outputs(self) -> int:
        return self.folds.rows.y.shape[1]

    @property
    def is_driven(self) -> bool:
        """Whether any input moves."""
        return bool(np.ptp(self.folds.rows.u, axis=0).any())

    def run(self, proposals: Iterable[Proposal]) -> list[Candidate]:
        """Fit and judge them, on all threads. Those that diverge are left out."""
        wanted, done = list(proposals), list[Candidate | None]()
        tasks = [
            partial(self._judge, *p) for p in zip(wanted, self.rng.spawn(len(wanted)), strict=True)
        ]
        run_tasks(tasks, self.threads, done.append)
        found = [candidate for candidate in done if candidate]
        self.tried += found
        return found

    def iterations(self, usual: int) -> int:
        return max(min(usual, 9), round(usual * min(self.effort**0.5, 3.0)))

    def completed(self, system: System, rows: Rows) -> System:
        """A model fitted by simulation gets noise too, so that it can filter."""
        outputs = len(system.noise)
        if system.has_gain:
            return system
        if (lags := min(_LAGS, (self.most_states - system.order) // outputs - 1)) > 0:
            return additions.with_disturbance(system, rows, lags)
        return with_likeliest_noise(additions.with_process_noise(system), rows)

    @np.errstate(all="ignore")
    def _judge(self, proposal: Proposal, rng: np.random.Generator) -> Candidate | None:
        folds, fits, systems = self.folds, [], []
        try:
            for fit, rows in zip(self._fits(proposal, rng), folds.others, strict=True):
                if not np.isfinite(fit.loss):
                    return None
                fits.append(fit)
                systems.append(self.completed(fit.system, rows))
        except np.linalg.LinAlgError:
            return None
        forecasts = np.stack([folds.forecast(system) for system in systems])
        held_out = HeldOut(
            [folds.errors(system, fold) for fold, system in enumerate(systems)],
            np.concatenate(forecasts - forecasts.mean(0)),
        )
        usable = max(map(additions.states_needed, systems)) <= self.most_states
        near, far = (score(held_out, folds, lengths) for lengths in (NEAR, FAR))
        return Candidate(proposal.family, fits, held_out, near, far, usable)

    def _fits(self, proposal: Proposal, rng: np.random.Generator) -> Iterator[Fit]:
        iterations = self.iterations(proposal.iterations)
        parent = proposal.parent
        whole = self.folds.rows
        if proposal.shares_start:
            shared = fit_system(proposal.start(whole, rng), whole, iterations)
            yield from (descend(shared, rows, iterations) for rows in self.folds.others)
            return
        for fold, rows in enumerate(self.folds.others):
            start = proposal.start(parent.fits[fold].system if parent else rows, rng)
            yield fit_system(start, rows, iterations)
