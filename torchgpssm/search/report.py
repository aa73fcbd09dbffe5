"""What `identify` tried and chose, as a short table."""

import math
from collections import Counter

import torch

from torchgpssm.diagnostics.advice import SEASON, TOO_SHORT
from torchgpssm.model.bounded import Warp
from torchgpssm.search.candidates import Search
from torchgpssm.search.pooling import Choice
from torchgpssm.search.seasons import Season

# With fewer, a band's width is itself a rough guess: a spread from 20 errors is good to a sixth.
_FEWEST_INDEPENDENT = 20


def report(
    search: Search,
    choices: list[Choice],
    delays: tuple[int, ...],
    season: Season | None,
    warp: Warp | None,
    independent: float,
) -> str:
    """What was found, and a line for each candidate that was chosen."""
    picks = [Counter(choice.candidates) for choice in choices]
    chosen = sorted({c: c for counts in picks for c in counts}, key=lambda c: c.far)
    lines = [
        f"Tried {search.count} models"
        + (f", with input delays {list(delays)}." if any(delays) else "."),
        *(f"{SEASON} of {period:.4g} rows." for period in (season.periods if season else ())),
        *[f"y is kept within {warp and torch.stack([warp.low, warp.high], 1).tolist()}."]
        * bool(warp),
        "Held-out error over the spread of y, in short and long forecasts; and places in the pool:",
    ]
    for candidate in chosen:
        errors = map(math.exp, (candidate.near, candidate.far))
        places = " ".join(f"{counts[candidate] or '-':>2}" for counts in picks)
        lines.append(f"{''.join(f'{error:9.3g}' for error in errors)}  {places}  {candidate}")
    if len(choices) > 1:
        lines.append(
            f"From about step {choices[1].handover}, forecasts come from the second pool, whose "
            "models simulate better."
        )
    if independent < _FEWEST_INDEPENDENT:
        lines.append(
            f"{TOO_SHORT}: it holds about {max(1, int(independent))} independent errors of long "
            f"forecasts, and they need {_FEWEST_INDEPENDENT}. Record for longer."
        )
    return "\n".join(lines)
