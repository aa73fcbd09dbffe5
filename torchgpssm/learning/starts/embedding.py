"""First states where y is no linear view of them: its own coordinates, and a map to the model's."""

import numpy as np
import torch
from scipy import linalg
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial.distance import cdist
from torch import Tensor

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.record import Record, column_moments
from torchgpssm.data.regressions import filled, regress, standardised, with_constant
from torchgpssm.linalg import evenly_spaced, randn
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.samplers.guess import plausible_states

# Isomap's distances are found among so many rows, each joined to its nearest ones.
_LANDMARKS, _NEIGHBOURS = 600, 12
_MAPPED_ROWS, _MAPS_TRIED = 500, 8


def principal_components(y: Array, count: int) -> Array:
    """(T, at most `count`) of y (T, P), with each column in units of its own noise.

    That noise is what the other columns do not tell of it. So units do not matter, and a pixel
    that is always dark does not count as much as one that moves.
    """
    y = (y - y.mean(0)) / np.where(y.std(0) > 0, y.std(0), 1.0)
    _, sizes, directions = np.linalg.svd(y / len(y) ** 0.5, full_matrices=False)
    # The diagonal of the correlations' inverse. A ridge of P / T is about their sampling error.
    ridge = min(y.shape[1] / len(y), 1.0) / 10
    precision = (1 - (sizes**2 / (sizes**2 + ridge)) @ directions**2) / ridge
    left, sizes, _ = np.linalg.svd(y * np.sqrt(precision), full_matrices=False)
    return left[:, :count] * sizes[:count]


def completed(y: Array, observed: Flags, count: int) -> Array:
    """y (T, P), whose gaps hold straight lines, with what the working sensors tell of each gap.

    That is a regression on `count` of their components, and only its residual is interpolated.
    """
    y, working = y.copy(), observed[observed.any(1)].all(0)
    gappy = np.flatnonzero(observed.any(0) & ~working)
    if not (working.any() and len(gappy)):
        return y
    design = standardised(principal_components(y[:, working], count))
    for i in gappy:
        seen = observed[:, i]
        centred, known = design - design[seen].mean(0), y[seen, i, None]
        told = centred @ regress(centred[seen], known - known.mean(), 1 / seen.sum())
        y[:, i] = (told + filled(np.where(seen[:, None], y[:, i, None] - told, np.nan)))[:, 0]
    return y


def isomap(points: Array, count: int) -> Array:
    """(T, count) coordinates that keep the distances along the surface on which the points lie."""
    landmarks = points[np.linspace(0, len(points) - 1, min(len(points), _LANDMARKS)).astype(int)]
    gaps = cdist(landmarks, landmarks) + 1e-12
    near = min(_NEIGHBOURS, len(landmarks) - 1)
    # The spanning tree joins any islands.
    edges = np.maximum(
        gaps * (gaps <= np.sort(gaps, 1)[:, near, None]), minimum_spanning_tree(gaps).toarray()
    )
    along = shortest_path(edges, directed=False)
    squares = along**2
    centred = squares.mean(0) + squares.mean(1)[:, None] - squares - squares.mean()
    size = len(centred)
    directions = linalg.eigh(centred, subset_by_index=(size - count, size - 1))[1][:, ::-1]
    found = []
    for rows in np.array_split(points, -(-len(points) // _LANDMARKS)):
        # Each row reaches the landmarks through its nearest ones.
        gaps = cdist(rows, landmarks)
        nearest = gaps.argpartition(near, 1)[:, :near]
        reach = (np.take_along_axis(gaps, nearest, 1)[..., None] + along[nearest]).min(1)
        found.append(reach**2 @ directions)
    return np.concatenate(found)


def seen_through_likelihood(
    features: Tensor, model: GPSSM, record: Record, generator: torch.Generator
) -> Tensor:
    """The states (T, D), affine in the features (T, D), under which y is likeliest.

    States that it does not see become what is left of the features.
    """
    features, size = with_constant(standardised(features)), model.state_dim
    rows = evenly_spaced(len(record), _MAPPED_ROWS, features)
    data = [part[rows] for part in (record.u, record.y, record.observed)]
    center, scale = column_moments(
        plausible_states(model, record.rows(0, _MAPPED_ROWS), 1, generator)[0]
    )
    first = randn((_MAPS_TRIED, size + 1, size), features, generator) / size**0.5
    first[:, -1] = 0
    maps = first.clone().requires_grad_()

    def losses() -> Tensor:
        x = center + scale * (features[rows] @ maps)
        return (
            -observation_log_prob(model.likelihood, x, *data)
            .mean(-1)
            .nan_to_num(-1e30, neginf=-1e30)
        )

    def closure() -> Tensor:
        total = losses().sum()
        maps.grad = torch.autograd.grad(total, maps)[0].nan_to_num(0.0, 0.0, 0.0)
        return total.detach()

    torch.optim.LBFGS([maps], max_iter=50, line_search_fn="strong_wolfe").step(closure)
    best = losses().argmin()
    x, is_unseen = features @ maps[best].detach(), (maps[best] == first[best]).all(0)
    for i in is_unseen.nonzero()[:, 0].tolist():
        earlier = with_constant(x[:, ~is_unseen | (torch.arange(size, device=x.device) < i)])
        rest = standardised(x[:, i : i + 1] - earlier @ regress(earlier, x[:, i : i + 1]))
        x[:, i] = rest[:, 0]
    return center * ~is_unseen + scale * x
