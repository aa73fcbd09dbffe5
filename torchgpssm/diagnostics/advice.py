"""What to do about a flaw, in arguments of the call that made the posterior."""

from typing import NamedTuple

from torchgpssm.model.base import Dynamics
from torchgpssm.physics.model import Physics


class Advice(NamedTuple):
    """Each is a clause that ends a sentence."""

    richer_model: str
    other_input: str
    wider_band: str


_DELAY = "set the model's input_delay, or give it a larger state_dim"
_BY_CALL = {
    "identify": Advice(
        "run identify with more effort, and with no state_dim or a larger one",
        "run identify with more effort, on data in which that input moves more",
        "add data like this to y and u, and run identify again",
    ),
    "fit": Advice(
        "give the model a larger state_dim, or fit with more num_iterations",
        _DELAY,
        "add data like this to y and u, and fit again",
    ),
    "smooth": Advice(
        "give the model a larger state_dim, or learn its hyper-parameters first",
        _DELAY,
        "raise the model's noises, or learn them first",
    ),
}


def advice_for(made_by: str, model: Dynamics) -> Advice:
    """It names no option that the model already uses."""
    if not isinstance(model, Physics):
        return _BY_CALL[made_by]
    unused = ["process_noise="] * (not model.has_process_noise) + ["unknown="] * (not model.terms)
    options = f", or try {' or '.join(unused)}" if unused else ""
    disturbances = (
        "" if model.has_process_noise else "allow for disturbances with process_noise=, or "
    )
    return Advice(
        f"add the states or terms that the equations miss{options}, and keep the model whose free "
        "run on held-out rows is best",
        "check the model's input_delay and hold, and how that input enters the equations",
        f"{disturbances}add data like this and fit again",
    )
