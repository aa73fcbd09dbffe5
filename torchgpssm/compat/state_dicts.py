"""State dicts of posteriors from earlier formats."""

from typing import Any

from torchgpssm.compat import files
from torchgpssm.compat.physical import physical_fit
from torchgpssm.compat.pools import make_room, under
from torchgpssm.model.base import DELAYS

# Up to format 5, the posterior itself held these.
_OF_THE_FIT = ("update_rate", "weights", "weight_root", "feedthrough_draws")
_SETTINGS = 3
_OF_ANY_SHAPE = ("information", "draws", "is_open", "log_evidence", "persistence")


def prepare(state: dict[str, Any], prefix: str, posterior: Any) -> None:
    """Change `state` and `posterior` in place, so that the entries under `prefix` will load."""
    make_room(under(state, prefix), posterior)
    if prefix + "u" in state:
        _as_in_format_4(state, prefix, posterior.model.input_delays)
    if len(settings := state.get(prefix + "settings", ())) > _SETTINGS:
        # Formats 4 and 5 have the model's dead times there.
        state[prefix + "settings"] = settings[:_SETTINGS]
        state[f"{prefix}model.{DELAYS}"] = settings[_SETTINGS:]
    for name in under(state, prefix):
        if name in _OF_THE_FIT or name.startswith("physical."):
            moved = f"{prefix}fit_result.{name.removeprefix('physical.')}"
            state[moved] = state.pop(prefix + name)
    entries, present = under(state, prefix + "fit_result."), posterior.fit_result.arguments()
    if "information" in entries and "information" in present:
        # Format 4 has no draws, and the whole matrix of information.
        for name in _OF_ANY_SHAPE:
            value = entries.get(name)
            present[name] = None if value is None else value.to(posterior.y.device, copy=True)
        posterior.fit_result = physical_fit(present).train(posterior.training)


def _as_in_format_4(state: dict[str, Any], prefix: str, delays: tuple[int, ...]) -> None:
    entries = under(state, prefix)
    lengths = entries["_extra_state"].tolist()
    state[prefix + "inputs"] = files.undelayed(state.pop(prefix + "u"), lengths, delays)
    if "weight_draws" in entries:
        files.whiten_weights(entries, under(entries, "model."))
        del state[prefix + "weight_draws"], state[prefix + "update_rate"]
        state[prefix + "weights"] = entries["weights"]
