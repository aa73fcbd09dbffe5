"""One call from a record to a posterior."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgpssm.arguments import Seed, make_generator, spawn_seed, whole_number
from torchgpssm.backends.choice import has_cpu_loops
from torchgpssm.blackbox.filtering import excerpt
from torchgpssm.blackbox.held_out import Folds
from torchgpssm.data.arrays import device_of
from torchgpssm.data.reading import Expected, as_record
from torchgpssm.data.record import Record, numbered
from torchgpssm.data.regressions import Rows
from torchgpssm.data.screen import Finding, Screen, Suspects
from torchgpssm.data.tables import Data
from torchgpssm.diagnostics.suspects import CLEAR, Judge
from torchgpssm.errors import warn
from torchgpssm.fits.base import Origin
from torchgpssm.model.bounded import Warp
from torchgpssm.modes import guarded, require_supported
from torchgpssm.posterior.members import mixture_of
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.posterior.reading import review_training_record
from torchgpssm.search import members, pooling, propose, timing
from torchgpssm.search.bands import independent_errors, uneven_noise, widths
from torchgpssm.search.bounds import find_warp
from torchgpssm.search.candidates import Search
from torchgpssm.search.feedback import find_feedback
from torchgpssm.search.prepare import in_units, with_delays, with_known_inputs
from torchgpssm.search.progress import Progress
from torchgpssm.search.report import cautions_for, report
from torchgpssm.search.seasons import Season

_FEWEST_ROWS = 20
# At effort 1 the search sees this many values of y, and a record of twice that gets a smaller pool.
_SEARCH_VALUES, _POOL_SIZE = 10_000, 6


class _Result(NamedTuple):
    pool: Posterior
    warnings: list[str]


class _Given(NamedTuple):
    """What the caller said of the model; None is left to the search."""

    warp: Warp | None
    delays: tuple[int, ...] | None
    periods: tuple[float, ...] | None
    state_dim: int | None
    feedthrough: bool | None


@guarded
def identify(
    y: Data,
    u: Data = None,
    state_dim: int | None = None,
    *,
    bounds: Any = None,
    input_delay: Any = None,
    period: Any = None,
    feedthrough: bool | None = None,
    screen: bool = True,
    effort: float = 1.0,
    seed: Seed = 0,
    progress: bool = True,
) -> Posterior:
    """Choose, fit and pool GP state-space models for a record, and answer in its units.

    Candidates are judged by their forecasts of held-out stretches of the record, and predictions
    of y pool the winners' posteriors. The result's `report` says what was tried and chosen. The
    search runs on the CPU, on `torch.get_num_threads()` threads; the result is in float64 on the
    device of y.

    Args:
        y, u: outputs (T, output_dim), NaN where not measured, and inputs (T, input_dim); or several
            experiments.
        state_dim: the number of states, those for coloured noise included; None chooses it.
        bounds: (low, high) with None for an open side, or such a pair for each output. Forecasts
            stay inside. None gives a bound of zero to positive data whose errors grow with it.
        input_delay: one dead time, or one for each input; in rows, or timedeltas if the data has
            timestamps. None searches for them.
        period: of one pattern that repeats or of several, likewise. () is none.
        feedthrough: whether an input may act on y in its own row. None allows it for each input
            that is not found to follow y, as one does under a controller.
        screen: treat codes for "no reading" as missing, and so odd values that the fitted models
            cannot explain; here and in new data, with a warning. False takes every value as given.
        effort: scales the starts, iterations and pool, and roughly the time.
    """
    if state_dim is not None:
        state_dim = whole_number(state_dim, "state_dim", 1)
    if not isinstance(effort, Real) or not 0 < effort < math.inf:
        raise ValueError(f"effort must be a positive number, such as 0.3 or 3, got {effort!r}.")
    if feedthrough is not None and not isinstance(feedthrough, (bool, np.bool_)):
        raise TypeError(f"feedthrough must be True, False or None, got {feedthrough!r}.")
    if not has_cpu_loops():
        raise RuntimeError("identify searches in compiled loops. Unset NUMBA_DISABLE_JIT.")
    require_supported(device := device_of(y))
    search_seed, pools = spawn_seed(make_generator(seed, device)), dict[str, _Result]()

    @torch.no_grad()
    def pool_for(record: Record) -> _Result:
        """The screen may ask for one with its suspects and one without, and each is kept."""
        if record.digest not in pools:
            _require_enough(record)
            delays, periods = _given(record, input_delay, period)
            given = _Given(find_warp(record, bounds), delays, periods, state_dim, feedthrough)
            rng = np.random.default_rng(search_seed)
            pools[record.digest] = _searched(record, given, effort, rng, progress)
        return pools[record.digest]

    how = Screen(True, None, partial(_unexplained, pool_for)) if screen else None
    like = torch.zeros((), dtype=torch.float64, device=device)
    pool, notes = pool_for(as_record(y, u, Expected(like, screen=how, seasonal=True)))
    for note in notes:
        warn(note)
    review_training_record(pool)
    return pool


def _unexplained(pool_for: Callable[[Record], _Result], suspects: Suspects) -> list[Finding]:
    """By the pool of the record as given, which is the result if it explains them all.

    A code in u may have left that pool with no response at all. So an input to which y does not
    clearly respond is judged by a second pool, which has not seen it.
    """

    def judge(without: list[Finding]) -> Judge:
        return Judge(mixture_of(pool_for(suspects.record_without(without)).pool), "gaussian")

    first = judge([])
    outputs = first.unforeseen(suspects)
    doubted = [finding for finding, gain in first.responses(suspects, outputs) if gain < CLEAR]
    if not doubted:
        return outputs
    return outputs + [
        finding for finding in judge(outputs + doubted)(suspects) if finding in doubted
    ]


def _searched(
    record: Record, given: _Given, effort: float, rng: np.random.Generator, shown: bool
) -> _Result:
    warp, delays, periods, state_dim, feedthrough = given
    rows, units = in_units(replace(record, y=warp.inverse(record.y)) if warp else record)
    seen = round(_SEARCH_VALUES * max(effort, 1 / 3) / min(rows.y.shape[1], 8))
    # It takes three models to outvote one that runs away.
    size = _POOL_SIZE * min(max(effort**0.5, 0.5), 2) * max(0.25, min(1, 2 * seen / len(record)))

    with closing(Progress(len(propose.STAGES) + 2, torch.get_num_threads(), shown)) as progress:
        folds = Folds(excerpt(rows, seen))
        feedback = find_feedback(folds.rows).given(feedthrough)
        search = Search(
            folds=folds,
            most_states=state_dim or 2**30,
            effort=effort,
            progress=progress,
            rng=rng,
            direct=feedback.direct(feedthrough),
            under_feedback=bool(feedback.follows_y.any()),
        )
        delays = timing.choose_delays(search, rows) if delays is None else delays
        # Behind a dead time, a delayed input's own row lies in the past.
        search.direct = search.direct | np.array(delays, bool)
        rows = with_delays(rows, delays)
        known = with_known_inputs(rows, max(delays, default=0))
        season = timing.choose_season(search, known, periods)
        if season and not periods and not timing.season_beats_a_resonance(search, known, season):
            season = None
        untried, search = search, _staged(search, known, season, seen)
        if season and not periods and not timing.season_beats_the_inputs(search, known):
            season, search = None, _staged(untried, known, None, seen)
        if season:
            known, size = _without(season, known), min(size, _POOL_SIZE * 8 / season.sizes.size)
            record = _on_the_wall_clock(record, season)
        choices, pools = pooling.choose(search, max(2, round(size))), []
        for choice in choices:
            refitted = _refitted(choice, (known, rows), search, state_dim, season)
            first, *others = (
                members.as_posterior(m, record, units, delays, warp) for m in refitted
            )
            first.others.extend(others)
            first.handover = choice.handover
            pools.append(first)
        progress.bar.update()

    pool = pools[0]
    pool.long_range.extend(pools[1:])
    pool.widths = widths(mixture_of(pool), record, choices, search.folds, units)
    cautions = cautions_for(independent_errors(choices[-1], units).min())
    names = numbered(record.schema.inputs.coded_names, "u", record.u.shape[1])
    doubts = feedback.doubts(names)
    pool.origin = Origin(
        "identify",
        has_season=bool(season and season.periods),
        cautions=(*doubts, *cautions),
        under_feedback=search.under_feedback,
    )
    found = feedback.findings(names) if search.is_driven else ()
    pool.report = report(search, choices, delays, season, warp, (*found, *doubts, *cautions))
    uneven = uneven_noise(choices[0], search.folds, record.schema, units)
    return _Result(pool, [*doubts, *filter(None, [uneven])])


def _staged(search: Search, rows: Rows, season: Season | None, seen: int) -> Search:
    """With all the candidates, for what the season leaves."""
    if season:
        rows = _without(season, rows)
        search = replace(search, most_states=search.most_states - 2 * season.sizes.size)
    search = replace(search, folds=Folds(excerpt(rows, seen)), tried=[])
    search.progress.bar.n = 1
    for stage in propose.STAGES:
        stage(search)
        search.progress.bar.update()
    return search


def _without(season: Season, rows: Rows) -> Rows:
    return rows._replace(y=rows.y - season.values)


def _given(
    record: Record, input_delay: Any, period: Any
) -> tuple[tuple[int, ...] | None, tuple[float, ...] | None]:
    """The delays and the periods, in rows."""
    clock, longest, inputs = record.schema.clock, max(record.lengths), record.u.shape[1]
    periods = None if period is None else timing.in_rows(period, "period", clock, 2, longest)
    if input_delay is None:
        return None, periods
    delays = timing.in_rows(input_delay, "input_delay", clock, 0, longest // 2)
    if len(delays) not in (1, inputs) or any(
        delay % 1 or (delay and not inputs) for delay in delays
    ):
        raise ValueError(
            f"input_delay is {input_delay!r}. Give whole rows, for all {inputs} inputs or for each."
        )
    return tuple(map(int, np.resize(delays, inputs))), periods


def _on_the_wall_clock(record: Record, season: Season) -> Record:
    """A weekly pattern is people's doing, so it follows the clock if the record cannot tell."""
    clock, times = record.schema.clock, record.times
    if not (clock and clock.calendar == "elapsed" and times and times.local is not None):
        return record
    if np.ptp(times.local - times.values) or clock.rows_in(7 * 86_400) not in season.periods:
        return record
    return replace(record, schema=record.schema._replace(clock=clock._replace(calendar="wall")))


def _require_enough(record: Record) -> None:
    if record.observed.any(-1).sum() < _FEWEST_ROWS or max(record.lengths) < 4:
        raise ValueError(
            f"y has too few measured rows to choose a model from: identify needs {_FEWEST_ROWS}, "
            "and an experiment of at least 4. For less, write a GPSSM and call fit."
        )


def _refitted(
    choice: pooling.ChosenPool,
    rows: tuple[Rows, Rows],
    search: Search,
    state_dim: int | None,
    season: Season | None,
) -> list[members.Refitted]:
    fits = choice.fits(search.folds.rows)
    pairs = zip(fits, search.rng.spawn(len(fits)), strict=True)
    return search.progress.results(
        partial(members.refit, fit, *rows, search, state_dim, season, rng, choice.is_plant)
        for fit, rng in pairs
    )
