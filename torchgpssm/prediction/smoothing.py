"""Smoothing new records with each member of a mixture."""

from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from torchgpssm.data.record import Record, join, numbered
from torchgpssm.limits import require_room
from torchgpssm.linalg import require_finite
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.prediction.filtering import FilterState, batches, numbers_a_row, with_earlier_inputs
from torchgpssm.prediction.member import Filtering, Member, StateDraws
from torchgpssm.prediction.mixture import Allocation, Mixture
from torchgpssm.prediction.prediction import (
    LikelihoodMixture,
    Prediction,
    SampledMixture,
    end_to_end,
    picker,
)
from torchgpssm.printing import counted, labelled, listed


@dataclass(frozen=True, repr=False)
class Smoothed:
    """What `Posterior.smooth` found, on T rows; several experiments lie end to end.

    Attributes:
        trajectories: (samples, T, state_dim) draws of the states, given all of y. For a pool
            they are its first model's.
        states: the same as a `Prediction`, (T, state_dim).
        outputs: y on every row, gaps included, (T, output_dim), from the whole pool.
        lengths: the rows of each experiment.
    """

    trajectories: Tensor
    states: Prediction
    outputs: Prediction
    lengths: tuple[int, ...]

    def __repr__(self) -> str:
        samples, rows, size = self.trajectories.shape
        outputs = numbered(self.outputs.names, "y", self.outputs.mean.shape[1])
        lines = [
            ("trajectories", counted(samples, "draw")),
            ("states", listed(numbered(self.states.names, "x", size))),
            ("outputs", listed(outputs)),
        ]
        experiments = counted(len(self.lengths), "experiment")
        return labelled(f"Smoothed record of {counted(rows, 'row')} in {experiments}", lines)


def smooth_record(
    mixture: Mixture,
    record: Record,
    how: Filtering,
    state: FilterState | None,
    count: int,
    noise: bool,
) -> Smoothed:
    """With `noise`, the outputs include the measurement noise."""
    require_room(len(record), count)
    first, size = mixture.first, mixture.first.model.state_dim
    groups = Allocation(Mixture(mixture.weights), count, 1, how.generator, at_random=False).groups
    shares = {group.member: group.size for group in groups}
    trajectories, states, outputs = [], list[Prediction](), []
    for offset, batch in batches(mixture, record, numbers_a_row(mixture, how)):
        rows = picker(record, offset, offset + len(batch))
        found = {
            member: _draws(mixture, member, batch, how, state, draws)
            for member, draws in (shares | {first: count}).items()
        }
        trajectories.append(x := found[first][0].states[..., :size])
        states.append(SampledMixture(Normal(x.transpose(0, 1)[rows], x.new_zeros(size))))
        paths = {}
        for member, share in shares.items():
            draws, u = found[member]
            x = member.as_measured(draws.states[:share], batch.lengths, noise, how.generator)
            paths[member] = (x.transpose(0, 1)[rows], u[rows], draws.processes[:share])
        outputs.append(_outputs(mixture, paths, noise))
    return Smoothed(
        trajectories=record.picked(torch.cat(trajectories, 1)),
        states=end_to_end(states, record, getattr(first.model, "state_names", ())),
        outputs=end_to_end(outputs, record, record.schema.outputs.names),
        lengths=record.given_lengths,
    )


def _draws(
    mixture: Mixture,
    member: Member,
    record: Record,
    how: Filtering,
    state: FilterState | None,
    count: int,
) -> tuple[StateDraws, Tensor]:
    """One member's draws, and the inputs (T, ·) as it sees them."""
    memory, last = mixture.memory, None
    if len(record.lengths) > 1:
        seen = record.delayed(member.model.input_delays)
    else:
        u = member.delayed(with_earlier_inputs(record.drive, state, mixture))
        seen = replace(record, u=u[memory:], intervals=None)
        if state is not None:
            place = mixture.members.index(member)
            last, how = join(state.points[place], u[memory - 1]), state.of(place, how)
    if member.black_box:
        # As in the filter, it starts anew once the dead time has passed.
        delay = max(member.model.input_delays, default=0) - (0 if state is None else state.rows)
        seen = seen.split_after(delay)
    if last is None or len(seen.lengths) == 1:
        draws = member.smooth(seen, last, how, count)
    else:
        cuts = [*accumulate(seen.lengths)]
        early = member.smooth(seen.rows(0, cuts[0]), last, how, count)
        late = member.smooth(seen.rows(*cuts), None, how, count)
        draws = late._replace(states=torch.cat([early.states, late.states], 1))
    require_finite(draws.states, "A smoothed state")
    return draws, seen.u


def _outputs(
    mixture: Mixture, paths: dict[Member, tuple[Tensor, Tensor, Tensor]], noise: bool
) -> Prediction:
    """From each member's states (n, K, ·), inputs (n, ·) and draws of f (K,)."""
    if noise and not mixture.is_gaussian:
        distributions = [member.output_distribution(x, u) for member, (x, u, _) in paths.items()]
        count = sum(x.shape[1] for x, _, _ in paths.values())
        places = torch.arange(count, device=mixture.first.states.device)
        return LikelihoodMixture(distributions, places[None])
    parts = {}
    for member, (x, u, processes) in paths.items():
        if noise:
            found = member.output_parts(x, u)
        else:
            mean = member.output_mean(x, u[:, None])
            found = Normal(mean, mean.new_zeros(mean.shape[-1]))
        mean = member.with_feedthrough(found.mean, u[:, None], processes)
        parts[member] = replace(found, mean=mean if mixture.is_gaussian else member.bounded(mean))
    pooled = concatenate(mixture.clipped(parts), 1)
    return mixture.prediction(pooled) if mixture.is_gaussian else SampledMixture(pooled)
