"""Pictures of a fit. Each function takes an optional `ax` and returns the axes that it drew on.

`state` picks a state and `output` a column of y, each by its name or by its number from 0.
"""

from torchgpssm.plots.fits import history, smoothed_states, update_rate
from torchgpssm.plots.physical import estimates, unknown
from torchgpssm.plots.predictions import forecast, one_step, validation
from torchgpssm.plots.responses import bode, step_response
from torchgpssm.plots.transitions import predicted_steps, transition_slice, transition_surface

__all__ = [
    "bode",
    "estimates",
    "forecast",
    "history",
    "one_step",
    "predicted_steps",
    "smoothed_states",
    "step_response",
    "transition_slice",
    "transition_surface",
    "unknown",
    "update_rate",
    "validation",
]
