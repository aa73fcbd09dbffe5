"""What a posterior prints."""

from torchgpssm.data.record import numbered
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.posterior.state import PosteriorState, pooled_parts
from torchgpssm.printing import counted, labelled, listed


def description_of(posterior: PosteriorState) -> str:
    model, schema, made_by = posterior.model, posterior.schema, posterior.origin.made_by
    lengths = posterior.lengths
    data = f"{counted(sum(lengths), 'row')} in {counted(len(lengths), 'experiment')}"
    lines = [
        ("Outputs", listed(numbered(schema.outputs.names, "y", posterior.y.shape[1]))),
        ("Inputs", listed(numbered(schema.inputs.coded_names, "u", model.input_dim))),
        ("Training data", data + (f", {schema.clock} apart" if schema.clock else "")),
    ]
    if not isinstance(model, GPSSM):
        lines += [("States", listed(model.state_names))]
        lines += [("Parameters", listed(model.parameter_names))]
    elif made_by != "identify":
        points = model.inducing_points
        prior = "exact" if points is None else f"sparse, on {len(points)} inducing points"
        lines += [("States", str(model.state_dim)), ("GP prior", prior)]
    if any(model.input_delays):
        lines += [("Dead times", f"{listed([*map(str, model.input_delays)])} rows")]
    if (models := len(pooled_parts(posterior))) > 1:
        lines += [("Pool", counted(models, "model"))]
    kind = "a GP state-space model" if isinstance(model, GPSSM) else "a physical model"
    call = "fit" if made_by == "physics" else made_by
    return labelled(f"Posterior of {kind}, from {call}", lines)
