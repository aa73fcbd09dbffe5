"""What files of earlier formats lack, or hold in another form."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgpssm.compat.physical import physical_fit
from torchgpssm.fits.base import FitResult, Origin
from torchgpssm.fits.gp import DirectFit, SampledFit, TrackedFit

# Up to format 5, these facts show only in how two lines of `identify`'s report begin.
_SEASON, _TOO_SHORT = "y has a season", "The record is too short for the bands to be trusted"


def posterior_contents(contents: dict[str, Any]) -> dict[str, Any]:
    """The contents of a posterior's file of any format, as the present one would hold them."""
    if contents["version"] < 4:
        return _as_in_format_6(_pool(contents))
    return _as_in_format_6(contents) if contents["version"] < 6 else contents


def _as_in_format_6(pool: dict[str, Any]) -> dict[str, Any]:
    saved = pool["members"][0]
    result = fit_result(saved)
    same = ("model", "record", "trajectories", "history", "report", "filter_method")
    own = {
        **{name: saved[name] for name in (*same, "widths", "handover", "share")},
        "kind": result.kind,
        "fit_result": result.arguments(),
        "origin": origin(saved["made_by"], saved["report"])._asdict(),
        "pool_weight": saved["_weight"],
    }
    return {
        "members": [own],
        "others": [_as_in_format_6(other) for other in pool["others"]],
        "long_range": [_as_in_format_6(later) for later in pool["long_range"]],
    }


def fit_result(saved: dict[str, Any], drawn_on: str | None = None) -> FitResult[Any]:
    """Up to format 5, the kind of a fit shows only in which of its entries are None."""
    if saved.get("physical"):
        return physical_fit(saved["physical"])
    if saved["weights"] is None:
        return SampledFit(saved["update_rate"], saved["chains"], drawn_on)
    if saved["weight_root"] is None:
        return DirectFit(saved["weights"], saved["feedthrough_draws"])
    return TrackedFit(
        saved["weights"], saved["weight_root"], saved["update_rate"], saved["chains"], drawn_on
    )


def origin(made_by: str, report: str) -> Origin:
    cautions = tuple(line for line in report.splitlines() if line.startswith(_TOO_SHORT))
    return Origin(made_by, has_season=_SEASON in report, cautions=cautions)


def _pool(saved: dict[str, Any]) -> dict[str, Any]:
    """As in format 4. Before it, the pooled models were further entries of "members"."""
    first, *others = saved["members"]
    first = _member(first) | {
        name: saved[name] for name in ("handover", "share", "widths") if name in saved
    }
    return {
        "members": [first],
        "others": [_pool({"members": [other]}) for other in others],
        "long_range": [_pool(later) for later in saved.get("long_range", ())],
    }


def _member(saved: dict[str, Any]) -> dict[str, Any]:
    absent = {"weight_draws": None, "feedthrough_draws": None, "widths": None}
    saved = {"handover": 0, "share": 1.0, "_weight": 1.0, "weight_root": None, **absent} | saved
    saved["made_by"] = maker(saved)
    record = saved["record"] = {"categories": (), "clock": None, "given": None} | saved["record"]
    delay, inputs = saved["model"]["structure"]["arguments"].get("input_delay", 0), record["u"]
    delays = delay if isinstance(delay, list) else [delay] * inputs.shape[1]
    record |= {"u": undelayed(inputs, record["lengths"], delays), "times": None}
    whiten_weights(saved, saved["model"]["state"])
    return saved


def maker(saved: dict[str, Any]) -> str:
    """The call that made a posterior, which formats up to 3 did not record."""
    if saved["report"] or saved["weight_draws"] is not None:
        return "identify"
    return "fit" if saved["history"] else "smooth"


def undelayed(u: Tensor, lengths: Sequence[int], delays: Sequence[int]) -> Tensor:
    """Up to format 3, u (T, U) was kept as f sees it. Its last rows never acted, and are held."""
    given = u.clone()
    for part in given.split(list(lengths)):
        rows = torch.arange(len(part), device=u.device)
        for i, delay in enumerate(delays):
            part[:, i] = part[(rows + delay).clamp_max(len(part) - 1), i]
    return given


def whiten_weights(saved: dict[str, Any], model: dict[str, Tensor]) -> None:
    """In format 3 a direct fit's draws included the kernel's scale, and it had an update rate."""
    saved["weights"] = weights = saved.pop("weight_draws")
    if weights is not None:
        units = len(model["kernel.base_kernel.features.bias"])
        scale = torch.nn.functional.softplus(model["kernel.raw_outputscale"]).sqrt()[:, None]
        saved["weights"] = torch.cat([weights[..., :-units], weights[..., -units:] / scale], -1)
        saved["update_rate"] = None
