"""What a posterior holds, and how torch copies, pickles and loads that."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgpssm.compat import pickles, state_dicts
from torchgpssm.data.arrays import as_trajectory
from torchgpssm.data.record import Record
from torchgpssm.fits.base import FitResult, Origin
from torchgpssm.model.followers import follow
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.modes import plain_modes
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.fingerprint import Fingerprint


@dataclass
class DerivedValues:
    """Values by name, which hold while the posterior still matches the fingerprint."""

    fingerprint: Fingerprint | None = None
    values: dict[str, Any] = field(default_factory=dict)


class PosteriorState(nn.Module):
    """The base of `Posterior`, whose docstring has the public attributes. These are the others.

    Attributes:
        fit_result: what this kind of fit holds.
        y, observed, inputs, intervals: the training rows in the order of time, gaps included.
        given_rows: the places of the caller's rows among those, unless they are the same.
        row_counts: the number of those rows in each experiment.
        widths: as in `Mixture`.
        pool_weight: a factor on the share that its own model has in a pool.
    """

    fit_result: FitResult[Any]
    y: Tensor
    observed: Tensor
    inputs: Tensor
    intervals: Tensor | None
    given_rows: Tensor | None
    widths: Tensor | None
    handover = 0
    share = 1.0
    pool_weight = 1.0

    def __init__(
        self,
        model: GPSSM | Physics,
        record: Record,
        trajectories: Tensor,
        fit_result: FitResult[Any],
        origin: Origin,
        history: dict[str, Tensor] | None = None,
        filter_method: str = "particle",
    ) -> None:
        super().__init__()
        self.model = model
        self.fit_result = fit_result
        self.origin = origin
        self.history = history or {}
        self.filter_method = filter_method
        self.report = ""
        self.others = nn.ModuleList()
        self.long_range = nn.ModuleList()
        self.schema = record.schema
        self.times = record.times
        self.row_counts = record.lengths
        self.cache = DerivedValues()
        given = None if record.given is None else torch.tensor(record.given, device=record.y.device)
        # `register_buffer` would refuse "trajectories", which is also a property.
        self._buffers.update(
            given_rows=given,
            trajectories=trajectories,
            y=record.y.clone(),
            observed=record.observed.clone(),
            inputs=record.u.clone(),
            intervals=record.intervals,
            widths=None,
        )

    @property
    def record(self) -> Record:
        """The training data."""
        return Record(
            y=self.y,
            observed=self.observed,
            u=self.inputs,
            lengths=self.row_counts,
            schema=self.schema,
            given=None if self.given_rows is None else self.given_rows.cpu().numpy(),
            times=self.times,
            intervals=self.intervals,
        )

    @property
    def stored_trajectories(self) -> Tensor:
        """(S, T, D) on all the rows of `record`, gaps included."""
        states = self._buffers["trajectories"]
        assert states is not None
        return states

    @property
    def trajectories(self) -> Tensor:
        return self.record.picked(self.stored_trajectories)

    @property
    def update_rate(self) -> Tensor:
        sampling = self.fit_result.sampling(self.model, self.record)
        if sampling is None:
            return self.record.picked(torch.nan * self.y[:, 0], 0)
        return sampling.update_rate

    @property
    def chains(self) -> int:
        """The number of chains whose draws lie end to end in `trajectories`."""
        sampling = self.fit_result.sampling(self.model, self.record)
        return 1 if sampling is None else sampling.chains

    @property
    def u(self) -> Tensor:
        return self.inputs

    @property
    def lengths(self) -> tuple[int, ...]:
        return self.record.given_lengths

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.schema.outputs.names

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.schema.inputs.coded_names

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "update_rate":
            blank = torch.zeros_like(self.y[:, :1])
            self.fit_result.update_rate = self.record.placed(blank, value[:, None])[:, 0]
            return
        if name == "trajectories":
            value = as_trajectory(value, name, self.record, self.model.state_dim)
            value = value if value.ndim > 2 else value[None]
        super().__setattr__(name, value)
        if name == "model":
            follow(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.posterior_attributes(state) | {"cache": DerivedValues()})
        follow(self)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.row_counts, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.row_counts = tuple(int(length) for length in state)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        with plain_modes():
            return super()._apply(*args, **kwargs)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(state, prefix, *rest)
        settings = (self.handover, self.share, self.pool_weight)
        state[prefix + "settings"] = torch.tensor(settings, dtype=torch.float64, device="cpu")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        with plain_modes():
            state_dicts.prepare(state, prefix, self)
            follow(self)
        if (settings := state.pop(prefix + "settings", None)) is not None:
            handover, self.share, self.pool_weight = settings.tolist()
            self.handover = int(handover)
        super()._load_from_state_dict(state, prefix, *rest)


def pooled_parts(posterior: PosteriorState) -> list[PosteriorState]:
    """The posterior itself, and then all that it pools at any depth."""
    return [part for part in posterior.modules() if isinstance(part, PosteriorState)]
