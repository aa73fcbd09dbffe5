"""The structures that are tried, in stages: each builds on the best of those before."""

import math
from functools import partial
from itertools import cycle, islice
from operator import attrgetter

import numpy as np

from torchgpssm.innovations import additions, starts
from torchgpssm.innovations.system import radius
from torchgpssm.search.candidates import Candidate, Proposal, Search

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 17, 23, 30)
_MEMORIES = (2, 4, 8, 16, 32, 64)
# In nats a row: a larger model goes on being tried while it gains the first, and the second is
# within what chance gives.
_PROGRESS, CHANCE = 0.02, 0.05
_NEAR, _FAR = attrgetter("near"), attrgetter("far")


def linear_model(order: int) -> Proposal:
    return Proposal("linear", lambda rows, _: starts.subspace(rows, order), 18, shares_start=True)


def by_simulation(parent: Candidate) -> Proposal:
    return Proposal(parent.family, lambda system, _: starts.without_gain(system), 24, parent)


def _featured(family: str, parent: Candidate, units: int) -> Proposal:
    start = partial(starts.with_features, units=units, inputs_only=family == "Hammerstein")
    return Proposal(family, start, 45, parent)


def best_overall(candidates: list[Candidate]) -> float:
    return min(((c.near + c.far) / 2 for c in candidates), default=np.inf)


def linear_models(search: Search) -> None:
    """Orders grow until two in a row have gained nothing, or the data is too little for them."""
    rows, outputs, least, stale = search.folds.rows, search.outputs, np.inf, 0
    search.run([Proposal("constant", lambda rows, _: starts.constant(rows), 3)])
    for order in sorted({*_ORDERS, outputs, outputs + 1, outputs + 2}):
        too_many = 3 * order * (outputs + rows.u.shape[1] + 2) > rows.y.size * (1 + (order < 3))
        if order > 1 and (order > search.most_states or too_many):
            break
        found = search.run([linear_model(order)])
        now = best_overall(found + search.run(map(by_simulation, found * search.is_driven)))
        least, stale = min(least, now), 0 if now < least - _PROGRESS else stale + 1
        if stale >= 2 and order >= outputs + 3:
            break


def unstable_models(search: Search) -> None:
    """Only growth that shows within the record, five times over, can be told from an integrator."""
    for order in {min(search.outputs + more, search.most_states) for more in (0, 1)}:
        start = partial(starts.subspace, order=order, stable=False)
        if radius(start(search.folds.rows).dynamics) > 5 ** (1 / search.folds.lengths[-1]):
            search.run([Proposal("unstable", partial(_without_rng, start), 18)])


def _without_rng(start: partial[starts.System], given: object, _: object) -> starts.System:
    return start(given)


def short_memories(search: Search) -> None:
    """Under feedback an integrator hardly shows in its input, and a long memory only fits drift."""
    order, proposals = min(search.outputs + 1, search.most_states), []
    for parent in _parents(search, with_gain=True)[: search.is_driven]:
        for memory in (m for m in _MEMORIES if m < len(search.folds.rows.y) / 6):
            start = partial(starts.best_filter, order=order, memory=memory)
            proposals.append(Proposal("short memory", start, 6))
            if radius(parent.system.dynamics) > math.exp(-1 / memory):
                start = partial(_without_rng, partial(starts.with_short_memory, memory=memory))
                proposals.append(Proposal("short memory", start, 9, parent))
    search.run(proposals)


def _parents(search: Search, with_gain: bool) -> list[Candidate]:
    """Linear models to build on: the least order that does about as well as any, and the next."""
    score, outputs = _NEAR if with_gain else _FAR, search.outputs
    linear = [c for c in search.tried if c.family == "linear"]
    best = {
        c.system.order: c
        for c in sorted(linear, key=score, reverse=True)
        if c.system.has_gain == with_gain and c.system.order <= outputs + 3
    }
    if not best:
        return []
    least = min(map(score, best.values()))
    enough = min(order for order in best if score(best[order]) < least + CHANCE)
    first = min(max(enough, 1 + search.is_driven), outputs + 2, max(best))
    return [best[order] for order in sorted(best) if order >= first][: 1 + (outputs < 3)]


def nonlinear_models(search: Search) -> None:
    outputs, driven = search.outputs, search.is_driven
    parents = _parents(search, with_gain=True) + _parents(search, with_gain=False)
    plans = [("general", 6), ("Hammerstein", 3), ("general", 3)][:: 1 if driven else 2]
    general = [_featured(family, parent, units) for family, units in plans for parent in parents]
    narx = [
        Proposal("NARX", partial(starts.narx, lags=lags, units=5), 45)
        for lags in (2, 1, 3)
        if lags * outputs <= min(8, search.most_states)
    ]
    wiener = [
        Proposal("Wiener", partial(starts.wiener, order=order, units=4), 60)
        for order in (3, 2, 3)
        if driven and order + outputs <= search.most_states
    ]
    found = search.run(
        proposal
        for kind in (general, narx, wiener)
        for proposal in islice(cycle(kind), math.ceil(len(kind) * search.effort**0.5))
    )
    best = sorted((c for c in found if c.system.has_gain), key=_NEAR)[:2]
    search.run(map(by_simulation, best * driven))


def larger_models(search: Search) -> None:
    """The best nonlinear model grows, in features or in states, for as long as it gains."""
    best = min((c for c in search.tried if c.usable), key=_FAR, default=None)
    most_states = min(search.most_states, search.outputs + 8 * search.effort**0.5)
    while best and (units := best.system.units):
        wider = [_featured(best.family, best, max(3, units // 2))] * (units <= 8 * search.effort)
        deeper = [Proposal(best.family, starts.with_states, 45, best)]
        grown = search.run(wider + deeper * (best.system.order + 2 <= most_states))
        best = min((c for c in grown if c.far < best.far - _PROGRESS), key=_FAR, default=None)


def further_states(search: Search) -> None:
    """A drift beside the best simulation."""
    plain = [c for c in search.tried if not c.system.has_gain]
    parent, proposals = min(plain, key=_FAR), []
    room = search.most_states - parent.system.order
    if search.outputs <= room:
        drifting = partial(additions.with_drift, length=len(search.folds.rows.y))
        proposals.append(Proposal("drift", partial(_without_rng, drifting), 18, parent))
    search.run(proposals)


STAGES = (
    linear_models,
    unstable_models,
    short_memories,
    nonlinear_models,
    larger_models,
    further_states,
)
