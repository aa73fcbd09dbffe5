"""What `identify` tried and chose, as a short table."""

import math
from collections import Counter

import torch

from torchgpssm.model.bounded import Warp
from torchgpssm.search.candidates import Search
from torchgpssm.search.pooling import Choice
from torchgpssm.search.seasons import Season


def report(
    search: Search,
    choices: list[Choice],
    delays: tuple[int, ...],
    season: Season | None,
    warp: Warp | None,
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
    return "\n".join(lines)
