"""One call from a record to a posterior."""

import math
import warnings
from numbers import Real

import torch
from tqdm import tqdm

from torchgpssm.arguments import Seed, make_generator, whole_number
from torchgpssm.data import Data, as_record, device_of
from torchgpssm.errors import GPSSMWarning
from torchgpssm.learning.identify.members import Members
from torchgpssm.learning.identify.pooling import WARY_SHARE, Pool, choose_pools
from torchgpssm.learning.identify.prepare import excerpt, in_units
from torchgpssm.learning.identify.search import Search, choose_delay
from torchgpssm.learning.identify.validation import Folds
from torchgpssm.learning.outliers import without_spikes
from torchgpssm.prediction.posterior import Posterior
from torchgpssm.prediction.summary import STUCK_BELOW
from torchgpssm.record import Record

_FEWEST_ROWS = 20
# At effort 1 the search sees this many rows, and longer records get a smaller pool.
_SEARCH_ROWS, _POOL_SIZE = 3072, 12


@torch.no_grad()
def identify(
    y: Data,
    u: Data = None,
    state_dim: int | None = None,
    *,
    effort: float = 1.0,
    seed: Seed = 0,
    progress: bool = True,
) -> Posterior:
    """Choose, fit and pool GP state-space models for a record, and answer in its units.

    Candidates are judged on multi-step predictive density over held-out stretches of the record.
    Each winner starts a PSAEM run, and predictions of y pool their posteriors. The result's
    `report` says what was tried and chosen. The work is done in float64, on the device of y.

    Args:
        y, u: outputs (T, output_dim), NaN where not measured, and inputs (T, input_dim); or lists
            of experiments.
        state_dim: the number of states, those for coloured noise included; None chooses it.
        effort: scales the starts, iterations and pool, and roughly the time.
    """
    if state_dim is not None:
        state_dim = whole_number(state_dim, "state_dim", 1)
    if not isinstance(effort, Real) or not 0 < effort < math.inf:
        raise ValueError(f"effort must be a positive number, such as 0.3 or 3, got {effort!r}.")
    given = as_record(y, u, torch.zeros((), dtype=torch.float64, device=device_of(y)))
    if given.observed.any(-1).sum() < _FEWEST_ROWS or max(given.lengths) < 4:
        raise ValueError(
            f"y has too few measured rows to choose a model from: identify needs {_FEWEST_ROWS}, "
            "and an experiment of at least 4. For less, write a GPSSM and call fit."
        )
    generator = make_generator(seed, given.y.device)
    record = without_spikes(given)
    notes = _announce_spikes(given, record)
    unit, units = in_units(record)
    rows = round(_SEARCH_ROWS * max(effort, 1 / 3))
    size = max(1, round(_POOL_SIZE * min(effort**0.5, 2) * max(0.25, min(1, rows / len(record)))))

    with tqdm(total=6 + size, desc="identify", disable=not progress) as bar:
        delay = choose_delay(excerpt(unit, rows))
        unit = unit.delayed(delay)
        folds = Folds(excerpt(unit, rows))
        search = Search(folds, state_dim or 99, effort, generator)
        for _ in search.stages():
            bar.update()
        pools = choose_pools(search, size)
        bar.total = 5 + sum(len(pool.candidates) + len(pool.wary) for pool in pools)
        bar.update()
        work = Members(record, unit, units, delay, folds, state_dim, effort, generator)
        groups: list[Posterior] = []
        for pool in pools:
            members = []
            for member in work.learn(pool):
                members.append(member)
                bar.update()
            count = len(pool.candidates)
            groups.append(_pooled(members[:count], pool.handover, 1.0))
            if pool.wary:
                step = max(pool.handover, pool.persistence)
                groups.append(_pooled(members[count:], step, WARY_SHARE))

    posterior, members = groups[0], groups[0]._members()
    if sum(member.update_rate.mean() for member in members) < STUCK_BELOW * len(members):
        warnings.warn(
            "The chains are stuck, so the error bars may be too narrow. Check them on data held "
            "back, or try a smaller state_dim.",
            GPSSMWarning,
            stacklevel=3,
        )
    posterior.long_range.extend(groups[1:])
    posterior.report = "\n".join([*notes, *_report(search, pools, groups)])
    return posterior


def _pooled(members: list[Posterior], handover: int, share: float) -> Posterior:
    posterior = members[0]
    posterior.others.extend(members[1:])
    posterior.handover, posterior.share = handover, share
    return posterior


def _announce_spikes(given: Record, cleaned: Record) -> list[str]:
    rows = (given.observed & ~cleaned.observed).any(-1).nonzero()[:, 0].tolist()
    if not rows:
        return []
    note = (
        f"identify treats lone spikes in y as missing: {len(rows)} rows, starting {rows[:5]}. "
        "If they are real, write a GPSSM and call fit."
    )
    warnings.warn(note, GPSSMWarning, stacklevel=4)
    return [note]


def _report(search: Search, pools: list[Pool], groups: list[Posterior]) -> list[str]:
    lines: list[str] = []
    delay = groups[0].model.input_delay
    for pool, group in zip(pools, groups, strict=False):
        lines.append(
            f"From about step {group.handover}, forecasts come from these, which simulate better:"
            if lines
            else f"Input delay {delay}. Chose and pooled {len(pool.candidates)} models:"
        )
        lines += [
            f"  {candidate}; {member.model.state_dim} states with the noise"
            for candidate, member in zip(pool.candidates, group._members(), strict=True)
        ]
    if pools[-1].wary:
        lines.append(
            f"From about step {groups[-1].handover}, {WARY_SHARE:.0%} of a forecast allows for "
            f"{pools[-1].doubt:.1f} times the noise."
        )
    ranked = sorted(search.tried, key=lambda candidate: float(candidate.scores.mean()))
    return [
        *lines,
        f"Tried {len(ranked)}. Held-out negative log predictive density, in scaled units:",
        *(f"  {float(candidate.scores.mean()):6.2f}  {candidate}" for candidate in ranked),
    ]
