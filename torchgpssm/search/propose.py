"""The structures that are tried, in stages: each builds on the best of those before."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from operator import attrgetter

import numpy as np

from torchgpssm.blackbox import augment, starts
from torchgpssm.blackbox.filtering import excerpt
from torchgpssm.blackbox.system import BlackBox, radius
from torchgpssm.data.regressions import Rows
from torchgpssm.search.candidates import Candidate, Proposal, Search
from torchgpssm.search.hints import is_curved
from torchgpssm.search.score import NEXT

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 17, 23, 30)
# In nats a row: a larger model goes on being tried while it gains the first, and the second is
# within what chance gives.
_PROGRESS, _CHANCE = 0.02, 0.05
# In nats a row of long forecasts, those beyond the record included.
_TRENDING = 0.15
_NEAR, _FAR, _OVERALL = map(attrgetter, ("near", "far", "overall"))


def best(candidates: Iterable[Candidate]) -> Candidate | None:
    return min(candidates, key=_OVERALL, default=None)


def linear_model(search: Search, order: int) -> Proposal:
    linear = Proposal("linear", lambda rows, *_: starts.subspace(rows, order, search.direct), 18)
    return linear._replace(shares_start=True, races=False)


def plant_model(search: Search, order: int) -> Proposal:
    """Under feedback, a linear model that may be unstable. Only its one-step errors judge it."""

    def start(rows: Rows, *_: object) -> BlackBox:
        return starts.subspace(rows, order, search.direct, stable=False, in_a_loop=True)

    return Proposal("plant", start, 30, shares_start=True, races=False)


def by_simulation(parent: Candidate) -> Proposal:
    return Proposal(parent.family, lambda _, old, __: starts.without_gain(old), 24, parent)


def linear_models(search: Search) -> None:
    """Orders grow until two in a row have gained nothing, or the data is too little for them."""
    rows, outputs, leader, stale = search.folds.rows, search.outputs, None, 0
    search.run([Proposal("constant", lambda rows, *_: starts.constant(rows), 3)])
    for order in sorted({*_ORDERS, outputs, outputs + 1, outputs + 2}):
        too_many = 3 * order * (outputs + rows.u.shape[1] + 2) > rows.y.size * (1 + (order < 3))
        if order > 1 and (order > search.most_states or too_many):
            break
        found = search.run([linear_model(search, order)])
        # The small ones may be built on, and a large one is of use only while orders gain.
        small = order <= outputs + 3
        wanted = [
            c for c in found if search.is_driven and (small or not leader or c.beats(leader, 0))
        ]
        found += search.run(by_simulation(c)._replace(races=not small) for c in wanted)
        gains = [c for c in found if not leader or c.beats(leader)]
        if not (small or gains):
            search.drop(found)
        leader, stale = best(search.tried), 0 if gains else stale + 1
        if stale >= 2 and order >= outputs + 2:
            break


def unstable_models(search: Search) -> None:
    """Only growth that shows within the record, five times over, can be told from an integrator."""
    orders = {min(search.outputs + more, search.most_states) for more in (0, 1)}
    for order in () if search.under_feedback else orders:
        start = partial(starts.subspace, order=order, direct=search.direct, stable=False)
        if radius(start(search.folds.rows).dynamics) > 5 ** (1 / search.folds.lengths[-1]):
            search.run([Proposal("unstable", lambda rows, *_, start=start: start(rows), 18)])


def plant_models(search: Search) -> None:
    """Under feedback, orders grow until two in a row have gained nothing in the next step."""
    leader, stale, most = None, 0, search.most_states - search.outputs
    orders = [order for order in _ORDERS if order <= min(most, 4 * search.outputs + 4)]
    for order in orders if search.under_feedback else ():
        found = search.run([plant_model(search, order)])
        gains = [c for c in found if not leader or c.beats(leader, 0, NEXT)]
        leader, stale = (gains[0], 0) if gains else (leader, stale + 1)
        if stale >= 2 and order >= search.outputs + 2:
            break


def slow_disturbances(search: Search) -> None:
    """Fitted by simulation alone, a model takes a slow disturbance for slow dynamics."""
    length, room = len(search.folds.rows.y), search.most_states - search.outputs
    simulated = [c for c in search.tried if c.family == "linear" and not c.system.has_gain]
    parents = [c for c in simulated or search.tried[:1] if c.system.order <= room]
    if not parents:
        return
    # The first that does about as well as any has no spare mode to spend on the disturbance.
    parent = next(c for c in parents if c.far <= min(map(_FAR, parents)) + _CHANCE)
    disturbed = Proposal(
        "slow disturbance",
        lambda rows, old, _: augment.with_disturbance(old, rows, 1, True),
        15,
        parent,
    )
    drift = Proposal("drift", lambda _, old, __: augment.with_drift(old, length), 18, parent)
    for found in search.run([disturbed._replace(races=False)]):
        size, twin = parent.system.order, best(search.tried) or found
        lasts = radius(found.system.dynamics[size:, size:]) > math.exp(-40 / length)
        # With no disturbance, errors do not grow with the horizon.
        lasts = lasts and parent.scores[:, -1].mean() > parent.near + _CHANCE
        if not lasts and not found.beats(parent):
            search.drop([found])
        if not lasts:
            return
        least = min(map(_FAR, search.tried))
        for candidate in search.run([drift._replace(races=False)]):
            if not candidate.beats(twin):
                search.drop([candidate])
                # Where the others would carry the disturbance on as a trend, it is still of use.
                if candidate.far < least - _TRENDING:
                    search.tried.append(replace(candidate, family=found.family))


def _parents(search: Search, with_gain: bool) -> list[Candidate]:
    """Linear models to build on: the least order that does about as well as any, and the next."""
    score, outputs = _NEAR if with_gain else _FAR, search.outputs
    linear = [c for c in search.tried if c.family == "linear" and c.system.has_gain == with_gain]
    small = {c.system.order: c for c in linear if c.system.order <= outputs + 3}
    if not small:
        return []
    least = min(map(score, small.values()))
    enough = min(order for order in small if score(small[order]) < least + _CHANCE)
    first = min(max(enough, 1 + search.is_driven), outputs + 2, max(small))
    return [small[order] for order in sorted(small) if order >= first][: 1 + (outputs < 3)]


def _featured(parent: Candidate, units: int, family: str = "general") -> Proposal:
    only = family == "Hammerstein"
    return Proposal(
        family, lambda _, old, rng: starts.with_features(old, rng, units, only), 45, parent
    )


def _narx(lags: int) -> Proposal:
    return Proposal("NARX", lambda rows, _, rng: starts.narx(rows, rng, lags, 5), 45)


def _wiener(order: int) -> Proposal:
    return Proposal(
        "Wiener", lambda rows, _, rng: starts.wiener(excerpt(rows, 2000), rng, order, 4), 60
    )


def nonlinear_models(search: Search) -> None:
    """One of each form, and more given curvature, or if one beats the linear models of its size."""
    outputs, driven, most = search.outputs, search.is_driven, search.most_states
    errors = np.concatenate(min(search.tried, key=_NEAR).held_out.errors)[..., 0]
    search.is_curved = is_curved(errors, search.folds.rows, search.folds.scored)
    stepped, simulated = (_parents(search, with_gain) for with_gain in (True, False))
    narx = [_narx(lags) for lags in (2, 1) if lags * outputs <= min(8, most)]
    wiener = [_wiener(order) for order in (3, 2, 3) if driven and order + outputs <= most]
    inputs = [
        _featured(parent, 3, "Hammerstein") for parent in (stepped[:1] + simulated[:1]) * driven
    ]
    general = [[_featured(parent, 6) for parent in proposal] for proposal in (stepped, simulated)]
    large = best(c for c in search.tried if c.family == "linear" and c.system.order <= 8)
    kinds = [*general, inputs, narx, wiener]
    if large and large.system.order > outputs + 3 and outputs < 3:
        kinds.append([_featured(large, 6)])
    found = search.run(proposal for kind in kinds for proposal in kind[:1])
    if not (search.is_curved or any(_beats_linear(search, c) for c in found)):
        return
    rest = [proposal for kind in kinds for proposal in kind[1:]] + [
        _featured(c, 3) for c in stepped[:1]
    ]
    found += search.run(islice(cycle(rest), math.ceil(len(rest) * search.effort**0.5)))
    search.run(
        map(by_simulation, sorted((c for c in found if c.system.has_gain), key=_NEAR)[: 2 * driven])
    )


def _beats_linear(search: Search, candidate: Candidate) -> bool:
    twin = best(
        c for c in search.tried if not c.system.units and c.system.order <= candidate.system.order
    )
    return not twin or candidate.beats(twin, 0)


def larger_models(search: Search) -> None:
    """The best nonlinear model grows, in features or in states, for as long as it gains.

    With no sign of curvature all of them then go, unless one beats the best linear model.
    """
    bent = [c for c in search.tried if c.usable and c.system.units and _beats_linear(search, c)]
    leader = min(bent, key=_FAR, default=None)
    most_states = min(search.most_states, search.outputs + 8 * search.effort**0.5)
    while leader:
        units, far = leader.system.units, leader.far
        may_widen = units <= 8 * search.effort
        wider = [_featured(leader, max(3, units // 2), leader.family)] if may_widen else []
        deeper = [
            Proposal(leader.family, lambda _, old, rng: starts.with_states(old, rng), 45, leader)
        ]
        grown = search.run(wider + deeper * (leader.system.order + 2 <= most_states))
        leader = min((c for c in grown if c.far < far - _PROGRESS), key=_FAR, default=None)
    twin = best(c for c in search.tried if c.usable and not c.system.units)
    if twin and not (search.is_curved or any(c.beats(twin) for c in search.tried)):
        search.drop(c for c in search.tried if c.system.units)


STAGES = (
    linear_models,
    unstable_models,
    slow_disturbances,
    nonlinear_models,
    larger_models,
    plant_models,
)
