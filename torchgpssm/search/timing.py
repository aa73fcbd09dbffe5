"""Dead times and seasons, which are settled by small linear models before the search proper."""

from dataclasses import replace
from datetime import timedelta
from operator import attrgetter
from typing import Any

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.blackbox import starts
from torchgpssm.blackbox.evidence import fit_system
from torchgpssm.blackbox.filtering import excerpt, run_filter
from torchgpssm.blackbox.held_out import Folds
from torchgpssm.data.regressions import Rows, filled
from torchgpssm.data.times import Clock
from torchgpssm.search import propose
from torchgpssm.search.candidates import Candidate, Proposal, Search
from torchgpssm.search.hints import apparent_delays, long_delays
from torchgpssm.search.prepare import with_delays, with_known_inputs
from torchgpssm.search.score import NEAR, NEXT
from torchgpssm.search.seasons import MOST_WAVES, Season, find_season

# Of a swing, what is left after as many rows as the record has.
_HARDLY_FADED = 0.8


def in_rows(
    given: Any, name: str, clock: Clock | None, least: float, most: float
) -> tuple[float, ...]:
    """One or several numbers of rows or timedeltas."""
    found = []
    for value in given if np.ndim(given) else [given]:
        if isinstance(value, (timedelta, np.timedelta64)):
            if clock is None or clock.calendar == "numbers":
                raise ValueError(
                    f"{name} is a timedelta, but the data has no timestamps. Give rows."
                )
            seconds = value / (
                timedelta(seconds=1) if isinstance(value, timedelta) else np.timedelta64(1, "s")
            )
            whole = round(rows := clock.rows_in(seconds))
            value = whole if abs(rows - whole) < 0.003 * rows or name == "input_delay" else rows
        if (
            isinstance(value, (str, bool))
            or not hasattr(value, "__float__")
            or not least <= value <= most
        ):
            raise ValueError(
                f"{name} is {given!r}. Give {least:g} to {most:g} rows, or a timedelta as long."
            )
        found.append(float(value))
    return tuple(found)


def choose_delays(search: Search, rows: Rows) -> tuple[int, ...]:
    """Up to the apparent delays: the least that no longer one beats, with a small linear model.

    A shorter delay gets further states, since a row or two of it may as well be a lag. The search
    is one with no delays.
    """
    seen, offsets = len(search.folds.rows.y), long_delays(rows)

    def delayed(delays: Any, longest: int) -> Rows:
        return excerpt(with_known_inputs(with_delays(rows, tuple(delays)), longest), seen)

    apparent = offsets + apparent_delays(
        delayed(offsets, offsets.max(initial=0)), search.direct | (offsets > 0)
    )
    short = (apparent, (-(-apparent // 2)).clip(0, 8), (-(-apparent // 6)).clip(0, 2), 0)
    options = sorted({tuple((apparent - candidate).tolist()) for candidate in short})
    chosen, twin, lengths = options[0], None, NEXT if search.under_feedback else slice(None)
    for delays in options if apparent.max(initial=0) > 1 else ():
        folds, direct = (
            Folds(delayed(delays, apparent.max())),
            search.direct | np.array(delays, bool),
        )
        trial = replace(search, folds=folds, direct=direct, tried=[])
        order = search.outputs + 1 + min(2, (apparent - delays).max())
        if search.under_feedback:
            trial.run([propose.plant_model(trial, order)])
        else:
            trial.run(map(propose.by_simulation, trial.run([propose.linear_model(trial, order)])))
        if not (found := propose.best(trial.tried)):
            continue
        # Once there is a dead time, a longer one that does as well saves states.
        is_as_good = twin and any(chosen) and not twin.beats(found, 0, lengths)
        if not twin or found.beats(twin, 2, lengths) or is_as_good:
            chosen, twin = delays, found
    return chosen


def season_beats_a_resonance(search: Search, rows: Rows, season: Season) -> bool:
    """Whether linear models foresee held-out rows better with the season than with a resonance.

    Each stretch gets the season that the others show. That flatters it in long forecasts, which
    then know the phase from both sides, so only the next steps count. A resonance that does not
    fade within the record is that season itself.
    """

    def leader(y: Array) -> Candidate:
        folds = Folds(excerpt(rows._replace(y=y), len(search.folds.rows.y)))
        trial = replace(search, folds=folds, tried=[])
        propose.linear_models(trial)
        return min(trial.tried, key=attrgetter("overall"))

    seasonal, twin = leader(rows.y - season.held_out), leader(rows.y)
    poles = np.linalg.eigvals(twin.system.dynamics)
    lasts = (np.abs(poles[poles.imag != 0]) ** len(rows.y) > _HARDLY_FADED).any()
    return seasonal.beats(twin, 2, NEAR) or bool(lasts and not twin.beats(seasonal, 2))


def season_beats_the_inputs(search: Search, rows: Rows) -> bool:
    """Whether the search's best model does worse on the `rows` that still have the season in them.

    A linear model takes a nonlinear response to seasonal inputs for a season of y's own.
    """
    leader = propose.best(search.tried)
    if leader is None or not (leader.system.units and search.is_driven):
        return True
    trial = replace(search, folds=Folds(excerpt(rows, len(search.folds.rows.y))), tried=[])
    twins = trial.run([Proposal(leader.family, lambda _, old, __: old, 24, leader)])
    return all(leader.beats(twin) for twin in twins)


@np.errstate(all="ignore")
def choose_season(search: Search, rows: Rows, periods: tuple[float, ...] | None) -> Season | None:
    """In what a simulation leaves over. They take turns, as u may follow the season itself."""
    outputs, season = search.outputs, None
    most = min(MOST_WAVES, (search.most_states - outputs) // 2) // outputs
    if most < 1 and periods:
        raise ValueError(
            "A period needs two states for each output. Raise state_dim, or leave it out."
        )
    for turn in range(3 if most > 0 and periods != () else 0):
        errors, plain = rows.y, rows._replace(y=rows.y - (season.values if season else 0))
        if search.is_driven:
            some = excerpt(plain, len(search.folds.rows.y))
            start = starts.without_gain(starts.subspace(some, outputs + 1, search.direct))
            system = fit_system(start, some, 12).system
            x = run_filter(system, plain).states
            errors = rows.y - np.column_stack([x, rows.u, np.ones(len(x))]) @ system.parts.output.T
        if not np.isfinite(filled(errors)).all():
            break
        season = find_season(errors, rows, most, periods, search.is_driven and turn < 2)
        if season is None or not search.is_driven:
            break
    return season
