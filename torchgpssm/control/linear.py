"""A posterior as a linear system at an operating point, for classical control design."""

from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.blackbox.system import radius
from torchgpssm.control import state_space
from torchgpssm.control.operating import Operating, mean_output, settles
from torchgpssm.control.state_space import InnovationsForm
from torchgpssm.data.arrays import as_tensor, refuse
from torchgpssm.data.record import column_moments, join, numbered
from torchgpssm.data.tables import Data
from torchgpssm.errors import warn
from torchgpssm.host import as_array
from torchgpssm.linalg import identity, jacobians
from torchgpssm.model.observation import center_of, output_distribution, scatter_of
from torchgpssm.modes import guarded
from torchgpssm.printing import counted, labelled, listed


class LinearModel:
    """x' = A x + B (u − u0) + K e and y − y0 = C x + D (u − u0) + e, with e ~ N(0, noise).

    Made by `Posterior.linear_model`. Its tensors are float64, and in the user's units.

    Attributes:
        A, B, C, D: for N states, of which the last hold the inputs during their dead times. The
            others are one model's own, or a pool's mean response in few balanced states.
        K, noise: (N, P) and (P, P), the steady Kalman predictor's gain and error covariance.
        u0, y0: (U,) and (P,). Under u0 this linear model rests at x = 0, where y is y0.
        poles: (N,) complex, in the z-plane.
        dt: the interval between rows, in seconds if the data had timestamps; 1 if it had no times.
        names, input_names: of the outputs and the inputs.
    """

    time_name = ""

    def __init__(self, points: list[Operating], u0: Tensor, tolerance: float) -> None:
        first = points[0].member
        record, self._delays, self._settles = (
            first.record,
            first.model.input_delays,
            settles(points),
        )
        self._draws = []
        for point in points:
            A = state_space.with_damped_disturbances(
                as_array(point.A), as_array(point.B), len(record)
            )
            kept = point.kept.nonzero()[1:, 0]
            self._draws.append(
                [part[kept] for part in (point.A.new_tensor(A), point.B, point.C, point.D)]
            )
        system, *others = (_innovations(point, u0) for point in points)
        weights = [point.weight for point in points]
        # A mean of unstable models would have each one's pole, and no controller could move all.
        if others and radius(system.A) > 1 + 1 / len(record):
            others, weights = [], weights[:1]
        if others or first.black_box:
            scales = as_array(first.u.scale), as_array(first.y.scale)
            pooled = state_space.averaged([system, *others], weights)
            system = state_space.reduced(pooled, *scales, len(record), tolerance)
        whole = state_space.with_dead_times(system, self._delays)
        self.A, self.B, self.C, self.D, self.K, self.noise = map(points[0].A.new_tensor, whole)
        poles = np.append(np.linalg.eigvals(system.A), np.zeros(sum(self._delays), complex))
        self.poles = torch.from_numpy(poles[np.argsort(-np.abs(poles))]).to(self.A.device)
        self.u0 = u0.double()
        self.y0 = (
            _level_at_rest(points, u0) if points[0].is_given else mean_output(points)
        ).double()
        clock = record.schema.clock
        self.dt = first.interval or (clock.interval if clock else 1.0)
        self.time_name = record.schema.time_name
        self.has_time = self.time_name == "Time (s)" or bool(clock and clock.calendar != "numbers")
        self.names = numbered(record.schema.outputs.names, "y", len(self.y0))
        self.input_names = numbered(record.schema.inputs.coded_names, "u", len(u0))

    @property
    @guarded
    def gain(self) -> Tensor:
        """(P, U) the lasting change in y for a unit step of each input."""
        if not self._settles:
            warn(
                "The model has no stable equilibrium here, so its gain is not one that it reaches."
            )
        return (
            self.C @ torch.linalg.solve_ex(identity(len(self.A), self.A) - self.A, self.B)[0]
            + self.D
        )

    @guarded
    def frequency_response(self, w: Data) -> Tensor:
        """(samples, len(w), P, U) complex posterior draws, at w in radians per unit of `dt`."""
        angles = self.dt * as_tensor(w, "w", self.A).reshape(-1)
        mend = f"Give frequencies up to π / dt = {torch.pi / self.dt:.4g}."
        refuse(~(angles.abs() <= 1.001 * torch.pi), "w", "is beyond Nyquist's frequency", mend)
        turns, draws = (1j * angles).exp()[:, None, None], []
        for A, B, C, D in ([part.to(turns) for part in parts] for parts in self._draws):
            for a, b, c, d in zip(A, B, C, D, strict=True):
                draws.append(
                    c @ torch.linalg.solve_ex(turns * identity(len(a), a) - a, b[None])[0] + d
                )
        return (
            torch.stack(draws)
            * (-1j * angles[:, None, None] * angles.new_tensor(self._delays)).exp()
        )

    def to_scipy(self) -> Any:
        """As a discrete `scipy.signal.StateSpace`."""
        from scipy import signal

        return signal.StateSpace(*self._arrays(), dt=self.dt)

    def to_control(self) -> Any:
        """As a discrete `control.StateSpace`."""
        try:
            import control
        except ImportError:
            raise ImportError(
                "to_control needs the control package: pip install control."
            ) from None
        inputs, outputs = _labels(self.input_names), _labels(self.names)
        return control.ss(*self._arrays(), self.dt, inputs=inputs, outputs=outputs)

    def __repr__(self) -> str:
        def levels(names: tuple[str, ...], values: Tensor) -> str:
            return listed([f"{n} = {v:.5g}" for n, v in zip(names, values.tolist(), strict=True)])

        unit = (
            "s" if self.has_time else "row" if self.dt == 1 else self.time_name or "units of time"
        )
        poles = [pole for pole in self.poles.tolist() if pole.imag >= 0 and pole != 0]
        lines = [
            (
                "Operating point",
                f"{levels(self.input_names, self.u0)}; {levels(self.names, self.y0)}",
            ),
            ("Step", f"{self.dt:g} {unit}"),
            (
                "Poles",
                listed([f"{p.real:.3f}" + f" ± {p.imag:.3f}i" * (p.imag > 0) for p in poles]),
            ),
        ]
        if any(self._delays):
            lines += [("Dead times", f"{listed([*map(str, self._delays)])} rows")]
        if self._settles:
            gains = zip(product(self.names, self.input_names), self.gain.flatten(), strict=True)
            lines += [("Gain", f"{gain:.4g} from {name} to {out}") for (out, name), gain in gains]
        return labelled(f"Linear model with {counted(len(self.A), 'state')}", lines)

    def _arrays(self) -> list[Array]:
        return [as_array(part).copy() for part in (self.A, self.B, self.C, self.D)]


def _level_at_rest(points: list[Operating], u0: Tensor) -> Tensor:
    """(P,) where the linearisation about a state that is still moving would come to rest.

    A mode that the record cannot tell from an integrator rests nowhere, and stays as it is.
    """
    first, moved, drifts = points[0].member, [], []
    for point in points:
        x, rows = point.x.double(), len(point.member.record)
        scale = as_array(column_moments(point.member.states[0])[1])
        change = as_array(point.draws.move(join(point.x, u0)).double() - x)[0] / scale
        A, C = as_array(point.A[0]) * scale / scale[:, None], as_array(point.C[0]) * scale
        rest, drift = state_space.resting_state(A, change, rows)
        moved.append(point._replace(y=point.y + point.y.new_tensor(C @ rest)))
        drifts.append(point.weight * C @ drift)
    # So much would take y across its usual range of four deviations in a hundred rows.
    drift = np.sum(drifts, 0) / sum(point.weight for point in points)
    if (is_large := np.abs(drift) > as_array(first.y.scale) / 25).any():
        i, names = int(is_large.argmax()), first.record.schema.outputs.names
        warn(
            f"Under u0, {numbered(names, 'y', len(drift))[i]} drifts by {drift[i]:.3g} a row, "
            "which a linear model leaves out. Choose a u0 under which the plant can rest."
        )
    return mean_output(moved)


def _labels(names: tuple[str, ...]) -> list[str]:
    """Distinct ones, without the dot that the control package keeps for its own use."""
    found: list[str] = []
    for name in names:
        label = name.replace(".", "_") or "_"
        while label in found or (label != name and label in names):
            label += "_"
        found.append(label)
    return found


def _innovations(point: Operating, u0: Tensor) -> InnovationsForm:
    """Of the model's mean. Here y sees the states that hold its noise, too."""
    member, x = point.member, point.x[:1]
    likelihood, rows = member.markov.likelihood, len(member.record)
    Q = as_array(member.markov.step_gaussian(join(x, u0)[None]).covariance[0])
    outputs = output_distribution(likelihood, x, u0)
    covariance = getattr(outputs, "covariance_matrix", None)
    R = as_array(scatter_of(outputs)[0].diag() if covariance is None else covariance[0])
    _, slopes = jacobians(lambda at: center_of(output_distribution(likelihood, at, u0)), x)
    C = as_array(slopes[0])
    if member.warp is not None:
        slope = as_array((-member.warp.log_slope(point.y[0])).exp())[:, None]
        C, R = slope * C, slope * R * slope.T
    A, B, D = (as_array(part[0]) for part in (point.A, point.B, point.D))
    if member.black_box:
        A = state_space.with_damped_disturbances(A, B, rows)
    return InnovationsForm(A, B, C, D, *state_space.kalman(A, C, Q, R, 0 * C.T))
