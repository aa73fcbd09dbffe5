"""From the user's record to scaled arrays, and the way back."""

from dataclasses import dataclass

import numpy as np
import torch

from torchgpssm.array_types import Array
from torchgpssm.data.record import Record, column_moments, delayed
from torchgpssm.data.regressions import Rows, drive, filled, lagged, regress
from torchgpssm.host import as_array

# Up to this many outputs are modelled as they are. Of more, the principal components are.
_MOST_PLAIN_OUTPUTS = 8


@dataclass(frozen=True)
class Units:
    """y = y_center + y_scale · (loadings · channels + N(0, rest)), and u likewise standardised."""

    y_center: Array
    y_scale: Array
    u_center: Array
    u_scale: Array
    loadings: Array  # (output_dim, channels)
    rest: Array  # (output_dim,)

    @property
    def is_plain(self) -> bool:
        """Whether the channels are the outputs."""
        return len(self.rest) <= _MOST_PLAIN_OUTPUTS


def in_units(record: Record) -> tuple[Rows, Units]:
    """The channels and the scaled inputs, on the CPU."""
    y_center, y_scale, u_center, u_scale, y, u = (
        as_array(part.cpu())
        for part in (*record.moments(), *column_moments(record.u), record.measured, record.u)
    )
    rows = Rows((y - y_center) / y_scale, (u - u_center) / u_scale, record.first.cpu().numpy())
    loadings, rest = np.eye(len(y_center)), np.zeros(len(y_center))
    if len(y_center) > _MOST_PLAIN_OUTPUTS:
        channels, loadings = _foreseeable_components(rows)
        rest = np.square(filled(rows.y) - channels @ loadings.T).mean(0)
        channels[np.isnan(rows.y).all(1)] = np.nan
        rows = rows._replace(y=np.ascontiguousarray(channels))
    return rows, Units(y_center, y_scale, u_center, u_scale, loadings, rest)


def _foreseeable_components(rows: Rows) -> tuple[Array, Array]:
    """Those of which the inputs and their own past explain more than chance would."""
    length = len(rows.y)
    left, sizes, right = np.linalg.svd(filled(rows.y), full_matrices=False)
    channels, kept = left * length**0.5, [0]
    for i in np.flatnonzero(sizes > 1e-6 * sizes[0])[1:]:
        channel = channels[:, i : i + 1]
        design = drive(rows, lagged(np.hstack([channel, rows.u]), rows, range(1, 3)))
        explained = np.square(design @ regress(design, channel)).sum()
        if explained > design.shape[1] * np.log(length):
            kept.append(i)
    return channels[:, kept], right[kept].T * sizes[kept] / length**0.5


def with_delays(rows: Rows, delays: tuple[int, ...]) -> Rows:
    starts = torch.from_numpy(_starts(rows))
    return rows._replace(u=delayed(torch.from_numpy(rows.u), delays, starts).numpy())


def _starts(rows: Rows) -> np.ndarray:
    """(T,) the first row of each row's experiment."""
    return np.flatnonzero(rows.first)[rows.first.cumsum() - 1]


def with_known_inputs(rows: Rows, delay: int) -> Rows:
    """Starting anew `delay` rows into each experiment, before which delayed inputs are invented."""
    age = np.arange(len(rows.y)) - _starts(rows)
    return Rows(
        np.where((age < delay)[:, None], np.nan, rows.y), rows.u, rows.first | (age == delay)
    )
