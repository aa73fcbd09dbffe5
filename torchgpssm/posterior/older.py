"""Pickles and state dicts of posteriors from format 3 and earlier. `storage` upgrades files."""

from typing import Any

from torch import nn

from torchgpssm.data.columns import Columns
from torchgpssm.data.record import Schema
from torchgpssm.posterior.state_dicts import under
from torchgpssm.storage import migrations


def pickled_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """A `Posterior`'s attributes as they are now, from an earlier pickle's."""
    if "schema" not in state:
        schema = Schema(Columns(state.pop("output_names")), Columns(state.pop("input_names")))
        state |= {"_drawn_on": None, "times": None, "schema": schema}
        state["_lengths"] = state.pop("lengths")
    buffers, model = state["_buffers"], state["_modules"]["model"]
    for name in (
        "weight_draws",
        "feedthrough_draws",
        "given_rows",
        "widths",
        "intervals",
        "weight_root",
    ):
        buffers.setdefault(name, None)
    for name in ("others", "long_range"):
        state["_modules"].setdefault(name, nn.ModuleList())
    state["physical"] = None
    state["_made_by"] = migrations.maker(state | buffers)
    buffers["inputs"] = migrations.undelayed(
        buffers.pop("u"), state["_lengths"], model.input_delays
    )
    migrations.whiten_weights(buffers, model.state_dict())
    return state


def upgrade_state_dict(state: dict[str, Any], prefix: str, posterior: Any) -> None:
    """Change the entries of `posterior` itself, in place."""
    entries = under(state, prefix)
    lengths, delays = entries["_extra_state"].tolist(), posterior.model.input_delays
    state[prefix + "inputs"] = migrations.undelayed(state.pop(prefix + "u"), lengths, delays)
    if "weight_draws" in entries:
        migrations.whiten_weights(entries, under(entries, "model."))
        del state[prefix + "weight_draws"], state[prefix + "update_rate"]
        state[prefix + "weights"] = entries["weights"]
