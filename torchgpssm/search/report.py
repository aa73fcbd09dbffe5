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
    """A line for each candidate that was chosen, and for the best of each family that was not."""
    picks = [Counter(choice.candidates) for choice in choices]
    ranked = sorted(search.tried, key=lambda c: c.far)
    chosen = [c for c in ranked if any(c in counts for counts in picks)]
    passed_over = {c.family: c for c in reversed(ranked)}
    for candidate in chosen:
        passed_over.pop(candidate.family, None)
    lines = [
        f"Tried {len(ranked)} models" + (f", with input delays {list(delays)}." if delays else "."),
        *(f"y has a season of {period:.4g} rows." for period in (season.periods if season else ())),
        *[f"y is kept within {warp and torch.stack([warp.low, warp.high], 1).tolist()}."]
        * bool(warp),
        "Held-out error over the spread of y, in short and long forecasts; and places in the pool:",
    ]
    for candidate in (*chosen, *(c for c in ranked if passed_over.get(c.family) is c)):
        errors = map(math.exp, (candidate.near, candidate.far))
        places = " ".join(f"{counts[candidate] or '-':>2}" for counts in picks)
        lines.append(f"{''.join(f'{error:9.3g}' for error in errors)}  {places}  {candidate}")
    if len(choices) > 1:
        lines.append(
            f"From about step {choices[1].handover}, forecasts come from the second pool, whose "
            "models simulate better."
        )
    return "\n".join(lines)
