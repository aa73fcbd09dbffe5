"""What files and pickles of earlier releases lack."""

from typing import Any

from torchgpssm.data.columns import Columns
from torchgpssm.data.record import Schema


def brought_up_to_date(contents: dict[str, Any]) -> dict[str, Any]:
    """The contents of a file of any version, as the present one would hold them."""
    if contents["torchgpssm"] != "posterior":
        return contents
    if contents["version"] < 2:
        contents["long_range"] = []
    if contents["version"] < 3:
        contents["widths"] = None
        for pool in (contents, *contents["long_range"]):
            for member in pool["members"]:
                member["weight_draws"] = member["feedthrough_draws"] = None
                member["record"] |= {"categories": (), "clock": None, "given": None}
    return contents


def unpickled_posterior(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `Posterior` that was pickled in the time of version 2 or earlier."""
    state["_buffers"].update(weight_draws=None, feedthrough_draws=None, given_rows=None)
    schema = Schema(Columns(state.pop("output_names")), Columns(state.pop("input_names")))
    lengths = state.pop("lengths")
    return {"_drawn_on": None, "times": None, "schema": schema, "_lengths": lengths, **state}
