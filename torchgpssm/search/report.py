"""What `identify` tried and chose, as a short table."""

import math
from collections import Counter

import torch

from torchgpssm.model.bounded import Warp
from torchgpssm.printing import table
from torchgpssm.search.candidates import Search
from torchgpssm.search.pooling import ChosenPool
from torchgpssm.search.seasons import Season

# With fewer, a band's width is itself a rough guess: a spread from 20 errors is good to a sixth.
_FEWEST_INDEPENDENT = 20


def report(
    search: Search,
    choices: list[ChosenPool],
    delays: tuple[int, ...],
    season: Season | None,
    warp: Warp | None,
    cautions: tuple[str, ...],
) -> str:
    """What was found, and a line for each candidate that was chosen."""
    picks = [Counter(choice.candidates) for choice in choices]
    chosen = sorted({c: c for counts in picks for c in counts}, key=lambda c: c.far)
    lines = [
        f"Tried {search.count} models"
        + (f", with input delays {list(delays)}." if any(delays) else "."),
        *(f"y has a season of {period:.4g} rows." for period in (season.periods if season else ())),
        *[f"y is kept within {warp and torch.stack([warp.low, warp.high], 1).tolist()}."]
        * bool(warp),
        "The errors are of held-out rows, in standard deviations of y.",
    ]
    titles = ["In the pool"] if len(picks) == 1 else ["In pool 1", "In pool 2"]
    rows = [["Model", "Short-range error", "Long-range error", *titles]]
    for candidate in chosen:
        errors = (f"{math.exp(score):.3g}" for score in (candidate.near, candidate.far))
        rows.append([str(candidate), *errors, *(str(n[candidate] or "-") for n in picks)])
    lines.append(table(rows))
    if len(choices) > 1:
        lines.append(
            f"From about step {choices[1].handover}, forecasts come from the second pool, whose "
            "models simulate better."
        )
    return "\n".join([*lines, *cautions])


def cautions_for(independent_errors: float) -> tuple[str, ...]:
    """What to say of a record that holds so many independent errors of long forecasts."""
    if not independent_errors < _FEWEST_INDEPENDENT:
        return ()
    return (
        "The record is too short for the bands to be trusted: it holds about "
        f"{max(1, int(independent_errors))} independent errors of long forecasts, and they need "
        f"{_FEWEST_INDEPENDENT}. Record for longer.",
    )
