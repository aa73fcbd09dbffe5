"""Which candidates forecast at which range."""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.blackbox.gauss_newton import LEAST_NOISE, FittedBlackBox, descend
from torchgpssm.blackbox.held_out import Folds
from torchgpssm.data.regressions import Rows
from torchgpssm.search.candidates import Candidate, Search
from torchgpssm.search.score import FAR, NEAR, NEXT, HeldOut, greedy_picks, pooled, score

# In nats a row: what other models must gain in short forecasts to be worth a pool of their own.
_WORTH_A_POOL = 0.1


class ChosenPool(NamedTuple):
    """A pool's members, best first, and the step of a forecast from which it serves."""

    candidates: list[Candidate]
    handover: int = 0
    is_plant: bool = False

    @property
    def held_out(self) -> HeldOut:
        return pooled([candidate.held_out for candidate in self.candidates])

    def fits(self, rows: Rows) -> list[FittedBlackBox]:
        """Each one's best on all the `rows`; if it is picked again, its next best."""
        ranked = {
            candidate: cycle(
                sorted(candidate.fits, key=lambda fit: descend(fit, rows, 0).loss * fit.persistence)
            )
            for candidate in dict.fromkeys(self.candidates)
        }
        return [next(ranked[candidate]) for candidate in self.candidates]


def choose(search: Search, size: int) -> list[ChosenPool]:
    """One pool, or one for short forecasts and one for long.

    Under feedback or drift, the models that best foresee the next rows can be among the worst at
    simulating, and no single model does both well. Under feedback the first pool is the plant's.
    """
    usable, folds = [c for c in search.tried if c.usable], search.folds
    near, far = (
        ChosenPool(
            [usable[i] for i in greedy_picks([c.held_out for c in usable], folds, lengths, count)]
        )
        for lengths, count in ((NEAR, max(size // 3, min(2, size - 1))), (FAR, size))
    )
    if search.under_feedback:
        near = _plant(search, usable, max(2, size // 2))
    elif score(far.held_out, folds, NEAR) - score(near.held_out, folds, NEAR) < _WORTH_A_POOL:
        return [far]
    gains = np.log(squares_by_octave(far, folds) / squares_by_octave(near, folds)).mean(1)
    ahead = int(np.append(0, gains.cumsum()).argmax())
    return [near, far._replace(handover=max(2, 2**ahead))]


def _plant(search: Search, usable: list[Candidate], size: int) -> ChosenPool:
    """A free run follows the controller as well as the plant, and only the next step does not.

    One-step errors are mostly noise, and cannot rank close rivals. So the pool has each structure
    that does about as well as the best, the simplest first; and features only if they clearly gain.
    """
    predictors = [c for c in usable if c.system.has_gain or c.family == "drift"] or usable
    ranked = sorted(predictors, key=lambda c: c.scores[:, NEXT].mean())
    linear = next((c for c in ranked if not c.system.units), None)
    ranked = [c for c in ranked if not (c.system.units and linear) or c.beats(linear, 2, NEXT)]
    structures: dict[tuple[int, int], Candidate] = {}
    for candidate in ranked:
        if not ranked[0].beats(candidate, 0, NEXT):
            structures.setdefault((candidate.system.order, candidate.system.free.sum()), candidate)
    simplest = structures[min(structures)]
    # A growing mode that only a larger model has is one that the record hardly shows.
    others = (
        c
        for c in structures.values()
        if c is not simplest and _growing(c, search) <= _growing(simplest, search)
    )
    return ChosenPool([simplest, *others][:size], is_plant=True)


def _growing(candidate: Candidate, search: Search) -> int:
    """The number of its poles that at least double a state within the record."""
    poles = np.abs(np.linalg.eigvals(candidate.system.dynamics))
    return int((poles > 2 ** (1 / len(search.folds.rows.y))).sum())


def squares_by_octave(choice: ChosenPool, folds: Folds) -> Array:
    """(n, P) the held-out mean squared error around steps 1, 2, 4, ... of a forecast."""
    errors = np.concatenate(choice.held_out.errors)
    count = max(1, int(np.log2(folds.lengths[-1])) - 1)
    octave = np.log2(folds.horizons).round().clip(0, count - 1).astype(int)
    inside = octave[..., None] == np.arange(count)
    squares = np.einsum("tpl,tln->np", errors**2, inside)
    return squares / (inside.sum(1).T @ folds.scored.astype(float)).clip(1) + LEAST_NOISE
