"""The screen at work on one call's data: what it finds, what a model says, and what then goes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data import grid
from torchgpssm.data.intervals import Timing
from torchgpssm.data.record import Record, Schema
from torchgpssm.data.regressions import Rows
from torchgpssm.data.screen import (
    Finding,
    Kind,
    Screen,
    Suspects,
    column_names,
    findings_in,
    message,
)
from torchgpssm.data.times import Times
from torchgpssm.errors import warn


@dataclass(frozen=True)
class Run:
    """One experiment's rows as given. Those of the future have NaN for y."""

    y: Tensor
    u: Tensor
    ahead: np.ndarray  # True for the rows of the future
    times: Times | None
    rows: np.ndarray  # their places among all the rows given
    timing: Timing = None


class Screening:
    """The screen sees the rows as they were given, in the order of time, before any are filled."""

    def __init__(
        self,
        runs: list[Run],
        layouts: list[grid.Layout],
        schema: Schema,
        how: Screen,
        assemble: Callable[[list[Run], dict[str, str]], Record],
    ) -> None:
        self.runs, self.how, self.assemble = runs, how, assemble
        lengths = [length for layout in layouts for length in layout.lengths]
        offsets = np.cumsum([0, *(sum(layout.lengths) for layout in layouts)])
        places = np.concatenate(
            [at + layout.places for at, layout in zip(offsets, layouts, strict=False)]
        )
        self.order = order = places.argsort(kind="stable")
        self.places, self.numbers = places[order], np.concatenate([r.rows for r in runs])[order]
        self.ahead = np.concatenate([run.ahead for run in runs])[order]
        first = np.diff(np.cumsum(lengths).searchsorted(self.places, "right"), prepend=-1) > 0
        y, u = (
            torch.cat(parts).detach().double().cpu().numpy()[order]
            for parts in ([run.y for run in runs], [run.u for run in runs])
        )
        self.names, self.has_lost_inputs = (
            column_names(schema, y.shape[1], u.shape[1]),
            np.isnan(u).any(),
        )
        self.findings = findings_in(Rows(y, u, first), how)
        self._records: dict[tuple[int, ...], Record] = {}

    def record_without(
        self, findings: list[Finding], notes: dict[str, str] | None = None
    ) -> Record:
        dropped = self._dropped(findings)
        if (key := tuple(map(id, dropped))) not in self._records:
            screened = {"screen": message(dropped, [], self.names, self.numbers)} if dropped else {}
            self._records[key] = self.assemble(self._masked(dropped), screened)
            if notes is not None and self.has_lost_inputs and "lost" in screened:
                notes["lost"] = screened["lost"]
        return self._records[key]

    def settled(self) -> Record:
        """Once any model has judged the suspects. It warns once."""
        suspects = [finding for finding in self.findings if finding.kind != Kind.IMPOSSIBLE]
        unexplained = [finding for finding in suspects if finding.kind == Kind.CODE]
        if suspects and self.how.judge:
            unexplained = self.how.judge(Suspects(suspects, self.places, self.record_without))
        dropped = self._dropped(unexplained)
        named = [
            *unexplained,
            *(f for f in self.findings if f.kind in (Kind.IMPOSSIBLE, Kind.FROZEN)),
        ]
        kept = [finding for finding in self.findings if finding in named and finding not in dropped]
        if dropped or kept:
            warn(message(dropped, kept, self.names, self.numbers))
        return self.record_without(unexplained)

    def _dropped(self, unexplained: list[Finding]) -> list[Finding]:
        def goes(finding: Finding) -> bool:
            # No y speaks against an input that is only planned, and a long one cannot be bridged.
            may_go = finding.kind != Kind.JUMP and self.ahead[finding.rows].sum() <= grid.SHORT_GAP
            return finding.kind == Kind.IMPOSSIBLE or (may_go and finding in unexplained)

        return [*filter(goes, self.findings)] if self.how.masks else []

    def _masked(self, dropped: list[Finding]) -> list[Run]:
        if not dropped:
            return self.runs
        bad, outputs = np.zeros((len(self.order), len(self.names)), bool), self.runs[0].y.shape[1]
        for finding in dropped:
            bad[self.order[finding.rows], finding.column] = True
        masks = torch.from_numpy(bad).to(self.runs[0].y.device).split([len(r.y) for r in self.runs])
        return [
            replace(
                run,
                y=run.y.masked_fill(mask[:, :outputs], torch.nan),
                u=run.u.masked_fill(mask[:, outputs:], torch.nan),
            )
            for run, mask in zip(self.runs, masks, strict=True)
        ]
