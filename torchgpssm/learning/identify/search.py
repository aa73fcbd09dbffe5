"""Fitting many candidate structures, each once for every held-out stretch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.learning.identify import starts
from torchgpssm.learning.identify.prediction_error import refine
from torchgpssm.learning.identify.predictor import Predictors, Windows, normalised, stack
from torchgpssm.learning.identify.subspace import apparent_delay, linear_models
from torchgpssm.learning.identify.validation import FOLDS, Folds, Verdict
from torchgpssm.record import Record

# Linear with its poles held, so that it cannot creep towards an integrator and fit the drift.
_SHORT = "short-memory linear"
# Structures and penalties for a hidden layer on a linear fit, in the order that effort buys them.
_HIDDEN_LAYERS = (("general", 6.0), ("general", 1.0), ("Hammerstein", 1.0), ("general", 30.0))


class Candidate(NamedTuple):
    """One structure and start, fitted `FOLDS` times."""

    structure: str
    order: int
    one_step: bool  # fitted to one-step error, with an observer; or else to simulation error
    decay: float
    models: Predictors  # FOLDS members: member k has not seen fold k
    losses: Tensor = torch.empty(0)  # (FOLDS,) on what each member was fitted to
    scores: Tensor = torch.empty(0)  # (FOLDS,) on what it was not

    @property
    def is_linear(self) -> bool:
        return "linear" in self.structure

    def __str__(self) -> str:
        penalty = "" if self.is_linear else f", penalty {self.decay:g}"
        criterion = "one-step" if self.one_step else "simulation"
        return f"{self.structure}, order {self.order}, {criterion} error{penalty}"


@dataclass
class Search:
    """Candidates for a scaled record. `most_states` bounds their order."""

    folds: Folds
    most_states: int
    effort: float
    generator: torch.Generator

    def __post_init__(self) -> None:
        self.tried: list[Candidate] = []
        self.verdicts: list[Verdict] = []
        self.channels = self.folds.record.y.shape[1]

    def stages(self) -> Iterator[None]:
        """Run the search, yielding after each of its four stages."""
        orders = sorted({min(self.channels + extra, self.most_states) for extra in range(5)})
        first = linear_models(self.folds.record, orders)
        guesses = [
            first.select(self.folds.each * 0 + i).resized(o, 0) for i, o in enumerate(orders)
        ]
        self._try([Candidate("linear", m.state_dim, True, 1, m) for m in guesses], 24)
        yield
        if self.folds.driven:
            memory = max(1, self.folds.horizon // 3)
            leaky = [
                Candidate(f"{_SHORT} ({rows} rows)", candidate.order, True, 1, models)
                for candidate in self.tried[1:3]
                for rows in sorted({max(1, memory // part) for part in (1, 2, 4)})
                if (models := starts.with_short_memory(candidate.models, rows))
            ]
            self._try(leaky, 12)
            stable = [self._per_fold(starts.stable_models, o, memory) for o in orders[:3] if o > 1]
            guesses = [models.without_observer() for models in guesses] + stable
            linear = [Candidate("linear", m.state_dim, False, 1, m) for m in guesses]
            self._try(linear, 36)
            self._try(self._short_filters(memory), 6)
        yield
        self._try(self._nonlinear(one_step=True) + self._narx(), 45)
        yield
        if self.folds.driven:
            self._try(self._nonlinear(one_step=False), 60)
            self._try(self._wiener(), 60)
        yield

    def _count(self, usual: int) -> int:
        return max(1, round(usual * self.effort))

    def iterations(self, usual: int) -> int:
        return max(6, round(usual * min(self.effort**0.5, 2.0)))

    def _per_fold(self, start: Callable[..., Predictors], *arguments: int) -> Predictors:
        weights = self.folds.fitted(self.folds.each).split(1, dim=1)
        return stack([start(self.folds.windows, w, *arguments, self.generator) for w in weights])

    def _short_filters(self, longest: int) -> list[Candidate]:
        """Filters of the input that forget within 2, 4, 8, … rows, fitted to simulation error.

        Under feedback an integrator's slow motion hardly shows in its input. A longer memory then
        only fits the disturbances, and the best simulation keeps little of the true dynamics.
        """
        order = min(self.channels + 1, self.most_states)
        return [
            Candidate(f"{_SHORT} ({rows} rows)", order, False, 1, models)
            for rows in (2**power for power in range(1, longest.bit_length()) if order > 1)
            for models in [self._per_fold(starts.stable_models, order, rows)]
        ]

    def _nonlinear(self, one_step: bool) -> list[Candidate]:
        """Hidden layers on the linear fits, starting from the smallest order that did well.

        Each criterion has its own order, since a one-step fit spends states on the noise.
        """
        linear = [c for c in self.tried if (c.structure, c.one_step) == ("linear", one_step)]
        least = min(float(candidate.scores.mean()) for candidate in linear)
        enough = min(c.order for c in linear if c.scores.mean() <= least + 0.1)
        available = sorted({candidate.order for candidate in linear})
        enough = min(max(enough, self.channels + self.folds.driven), self.channels + 2)
        orders = [min(available, key=lambda o: abs(o - wanted)) for wanted in (enough, enough + 1)]
        plans = [
            (structure, order, decay)
            for structure, decay in _HIDDEN_LAYERS
            for order in orders
            if self.folds.driven or structure == "general"
        ]
        candidates = []
        for structure, order, decay in islice(cycle(plans), self._count(8)):
            bases = [candidate for candidate in linear if candidate.order == order]
            best = torch.stack([base.losses for base in bases]).argmin(0) * FOLDS + self.folds.each
            models = stack([base.models for base in bases]).select(best)
            static = structure == "Hammerstein"
            models = starts.with_hidden_layer(models, 3 if static else 5, self.generator, static)
            candidates.append(Candidate(structure, order, one_step, decay, models))
        return candidates

    def _narx(self) -> list[Candidate]:
        orders = [lags * self.channels for lags in (2, 1, 3)]
        orders = [order for order in orders if order <= self.most_states]
        count = self._count(2) if self.folds.driven else max(2, self._count(6))
        plans = [(order, decay) for decay in (0.5, 5.0) for order in orders]
        return [
            Candidate("NARX", order, True, decay, self._per_fold(starts.narx_models, order, 5))
            for order, decay in islice(cycle(plans), count)
        ]

    def _wiener(self) -> list[Candidate]:
        orders = [order for order in (3, 2) if order + self.channels <= self.most_states]
        plans = [(order, decay) for decay in (0.5, 3.0) for order in orders]
        return [
            Candidate(
                "Wiener",
                order + self.channels,
                False,
                decay,
                self._per_fold(starts.wiener_models, order, 4),
            )
            for order, decay in islice(cycle(plans), self._count(4))
        ]

    def refine(
        self, models: Predictors, kinds: list[Candidate], fold: Tensor, iterations: int
    ) -> tuple[Predictors, Tensor]:
        decay = models.linear.new_tensor([kind.decay for kind in kinds])
        held = torch.tensor([_SHORT in kind.structure for kind in kinds], device=fold.device)
        return refine(models, self.folds.windows, self.folds.fitted(fold), decay, iterations, held)

    def _try(self, candidates: list[Candidate], iterations: int) -> None:
        if not candidates:
            return
        models = stack([candidate.models for candidate in candidates])
        fold = self.folds.each.repeat(len(candidates))
        each = [candidate for candidate in candidates for _ in range(FOLDS)]
        iterations = self.iterations(iterations)
        models = normalised(self.refine(models, each, fold, iterations // 3)[0], self.folds.windows)
        models, losses = self.refine(models, each, fold, iterations - iterations // 3)
        self.verdicts += self.folds.judge(models)
        for i, candidate in enumerate(candidates):
            scores = self.folds.score(self.verdicts[len(self.tried)])
            own = slice(FOLDS * i, FOLDS * (i + 1))
            fit = models.select(own).resized(candidate.order, candidate.models.hidden.shape[1])
            self.tried.append(candidate._replace(models=fit, losses=losses[own], scores=scores))


def choose_delay(record: Record) -> int:
    """The shortest delay at which small linear models simulate about as well as at any."""
    longest = apparent_delay(record)
    delays = sorted({0, longest // 3, longest // 2, 2 * longest // 3, 5 * longest // 6, longest})
    if len(delays) == 1:
        return 0
    channels, losses = record.y.shape[1], []
    for delay in delays:
        shifted = record.delayed(delay)
        windows = Windows.of(shifted)
        models = linear_models(shifted, [channels, channels + 1]).without_observer()
        fitted = windows.scored.expand(-1, 2, -1, -1)
        losses.append(refine(models, windows, fitted, fitted.new_ones(2), 15)[1].min())
    # The loss is half a log of the squared error for each entry: allow a tenth more of that error.
    margin = 0.05 * float(record.observed.sum())
    return next(d for d, loss in zip(delays, losses, strict=True) if loss <= min(losses) + margin)
