"""The attributes of objects that earlier releases pickled, as those classes now have them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import nn

from torchgpssm.compat import files
from torchgpssm.data.columns import Columns
from torchgpssm.data.record import Schema
from torchgpssm.direct.draws import DRAWS
from torchgpssm.direct.estimates import Estimate
from torchgpssm.prediction.prediction import LikelihoodMixture

Attributes = dict[str, Any]
_SINCE_FORMAT_3 = ("weight_draws", "feedthrough_draws", "given_rows", "widths", "intervals")


def register() -> None:
    """Let the classes that know nothing of their earlier forms be unpickled from those."""
    _unpickle_with(Estimate, _estimate_attributes)
    _unpickle_with(LikelihoodMixture, _mixture_attributes)


def _unpickle_with(kind: Any, upgrade: Callable[[Attributes], Attributes]) -> None:
    def set_state(self: object, state: Attributes) -> None:
        vars(self).update(upgrade(state))

    kind.__setstate__ = set_state


def posterior_attributes(state: Attributes) -> Attributes:
    if "origin" in state:
        return state
    if "_made_by" not in state:
        _as_in_format_4(state)
    buffers, modules = state["_buffers"], state["_modules"]
    state.pop("physical", None)
    state.pop("_cached", None)
    physical = modules.pop("physical", None)
    names = ("update_rate", "weights", "weight_root", "feedthrough_draws")
    saved = {name: buffers.pop(name, None) for name in names}
    saved["chains"] = state.pop("chains")
    saved["physical"] = None if physical is None else physical.arguments()
    modules["fit_result"] = files.fit_result(saved, drawn_on=state.pop("_drawn_on", None))
    state["origin"] = files.origin(state.pop("_made_by"), state["report"])
    state["row_counts"] = state.pop("_lengths")
    state["pool_weight"] = state.pop("_weight", 1.0)
    return state


def _as_in_format_4(state: Attributes) -> None:
    if "schema" not in state:
        schema = Schema(Columns(state.pop("output_names")), Columns(state.pop("input_names")))
        state |= {"times": None, "schema": schema, "_lengths": state.pop("lengths")}
    buffers, model = state["_buffers"], state["_modules"]["model"]
    for name in _SINCE_FORMAT_3:
        buffers.setdefault(name, None)
    for name in ("others", "long_range"):
        state["_modules"].setdefault(name, nn.ModuleList())
    state["_made_by"] = files.maker(state | buffers)
    buffers["inputs"] = files.undelayed(buffers.pop("u"), state["_lengths"], model.input_delays)
    files.whiten_weights(buffers, model.state_dict())


def _estimate_attributes(state: Attributes) -> Attributes:
    """Format 4 has a Gaussian, and no draws."""
    if not (gaussian := state.pop("_laplace", None)):
        return state
    place = state.pop("_place")
    white = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    bounds = gaussian.bounds[place]
    return state | {
        "_points": gaussian.point[place] + white * gaussian.covariance[place, place] ** 0.5,
        "_bounds": bounds,
        "_open_ends": np.where(state["sd"] == np.inf, bounds.pairs[0], np.nan),
    }


def _mixture_attributes(state: Attributes) -> Attributes:
    """Up to format 3 it had one distribution, with the same parts in every row."""
    if (single := state.pop("_parts", None)) is None:
        return state
    count = (single.batch_shape + single.event_shape)[-2]
    places = torch.arange(count, device=state["_device"])[None]
    return state | {"_distributions": [single], "_places": places}
