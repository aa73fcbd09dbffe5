"""Several posteriors that predict y together."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

from torch import Tensor, nn

from torchgpssm.data.record import Record
from torchgpssm.modes import plain_modes
from torchgpssm.posterior.older import OLD_MEMBER, old_pool, under
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.prediction.forecasting import typical_variance


class Pool(Posterior):
    """Its first member, with further ones. States and f are the first's, since each has its own.

    Attributes:
        others: posteriors that take equal part with this one in predictions of y.
        long_range: pools that join in long forecasts only. Each in turn takes its `share` of the
            forecast, gradually from half to twice the step `handover`.
        widths: (n, output_dim) factors on a forecast's spread, for steps 1, 2, 4, ... and on; or
            None. They come from errors on held-out data.
    """

    others: nn.ModuleList
    long_range: nn.ModuleList
    widths: Tensor | None

    @staticmethod
    def around(first: Posterior, others: Iterable[Posterior] = ()) -> Pool:
        """Make `first` a pool, in place, and add `others` to it."""
        for name in ("others", "long_range"):
            first._modules.setdefault(name, nn.ModuleList())
        first._buffers.setdefault("widths", None)
        first.__class__ = Pool
        pool = cast(Pool, first)
        pool.others.extend(others)
        return pool

    def own_variance(self, record: Record, steps: int) -> Tensor:
        """(steps, P) before `widths`, over forecasts from many rows of an undelayed experiment."""
        return typical_variance(self._ensemble()._replace(widths=None), record, steps)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + OLD_MEMBER in state and self.weight_draws is not None:
            with plain_modes():
                self.__dict__ = vars(old_pool(under(state, prefix), self))
        super()._load_from_state_dict(state, prefix, *rest)

    def _teams(self) -> list[list[Posterior]]:
        leads = [self, *cast(list[Posterior], self.long_range)]
        return [[lead, *cast(list[Posterior], _others(lead))] for lead in leads]


def _others(lead: Posterior) -> Iterable[nn.Module]:
    return lead.others if isinstance(lead, Pool) else ()
