"""The parts of a state-space model, and what the rest of the package asks of them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn
from torch.distributions import Distribution

from torchgpssm.arguments import whole_number
from torchgpssm.data.columns import Columns
from torchgpssm.data.reading import Expected, as_record
from torchgpssm.data.record import Record, join, record_from
from torchgpssm.data.screen import Screen
from torchgpssm.data.tables import Data
from torchgpssm.model import checks, sparse
from torchgpssm.model.gp import GP
from torchgpssm.model.inducing import InducingPoints
from torchgpssm.model.kernels import obstacle_to_loops
from torchgpssm.model.noise import Covariance, InitialState
from torchgpssm.model.user_functions import is_users

BACKENDS = ("auto", "torch", "compiled", "triton")
DELAYS = "input_delays"  # their name in a state dict


class Dynamics(nn.Module):
    """What a `GPSSM` and a `Physics` have in common."""

    state_dim: int
    input_dim: int
    likelihood: nn.Module | None
    # Whether rows may lie at any times. If not, the model steps once a row.
    continuous = False
    _backend = "auto"
    _further_delays: tuple[int, ...] = ()

    @property
    def like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        raise NotImplementedError

    @property
    def state_columns(self) -> Columns | None:
        """By which a dict or a frame of states is read, if they have names."""
        return None

    @property
    def has_jump(self) -> bool:
        """Whether an input may be an event at one row, such as a dose."""
        return False

    def expectations(self) -> dict[str, Any]:
        """The further fields of `Expected` by which its data is read."""
        return {}

    def example_output(self) -> Distribution:
        """The distribution of y at some state, which shows its width and its support."""
        raise NotImplementedError

    def hyperparameters(self) -> dict[str, Tensor]:
        raise NotImplementedError

    def user_functions(self) -> list[Callable[[Tensor], Tensor]]:
        """Of z = [x, u] (n, d): what the user wrote, as far as a posterior keeps its results."""
        raise NotImplementedError

    def declared(self) -> dict[str, Any]:
        """For a file: plain settings that neither its modules nor its tensors show."""
        return {}

    def probe(self, z: Tensor) -> dict[str, Tensor]:
        """For a file: what the user's functions give near the fixed points z (n, d), by name."""
        raise NotImplementedError

    @property
    def backend(self) -> str:
        """ "auto", "torch", "compiled" or "triton". It may be set at any time, and is not saved."""
        return self._backend

    @backend.setter
    def backend(self, wanted: str) -> None:
        if wanted not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, got {wanted!r}.")
        # The device may yet change, so `backends.choice` judges that at the time of use.
        if wanted == "compiled" and (obstacle := obstacle_to_loops(getattr(self, "kernel", None))):
            raise ValueError(f'backend="compiled" cannot serve: {obstacle}. Set backend="auto".')
        self._backend = wanted

    @property
    def input_delay(self) -> int:
        """The least of the inputs' delays. Set it to a number, or to one for each input."""
        return vars(self)["input_delay"]

    @input_delay.setter
    def input_delay(self, given: int | Sequence[int]) -> None:
        listed: Any = given.tolist() if isinstance(given, (np.ndarray, Tensor)) else given
        if not isinstance(listed, Sequence):
            listed = [listed] * max(1, self.input_dim)
        elif len(listed) != self.input_dim:
            raise ValueError(
                f"input_delay has {len(listed)} entries. Give a number, or {self.input_dim}."
            )
        delays = [whole_number(delay, "input_delay", 0) for delay in listed]
        least = vars(self)["input_delay"] = min(delays, default=0)
        self._further_delays = tuple(delay - least for delay in delays[: self.input_dim])

    @property
    def input_delays(self) -> tuple[int, ...]:
        """Each input's delay in rows."""
        further = self._further_delays or (0,) * self.input_dim
        return tuple(self.input_delay + rows for rows in further)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(state, prefix, *rest)
        if self.input_dim:
            delays = torch.tensor(self.input_delays, dtype=torch.float64, device="cpu")
            state[prefix + DELAYS] = delays

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The other values were learned under the saved dead times, so those come with them."""
        delays = state.get(prefix + DELAYS)
        if delays is not None and len(delays) == self.input_dim:
            self.input_delay = [round(delay) for delay in state.pop(prefix + DELAYS).tolist()]
        super()._load_from_state_dict(state, prefix, *rest)


class StateSpaceModel(Dynamics):
    """See `GPSSM` for the attributes."""

    kernel: Kernel
    mean: Callable[[Tensor], Tensor]
    likelihood: nn.Module
    process_covariance: Covariance
    initial: InitialState
    inducing: InducingPoints | None
    # The class of the mean that the library chose, if it chose the kernel too.
    default_mean: type | None = None

    @property
    def like(self) -> Tensor:
        return self.process_covariance.floor

    def example_output(self) -> Distribution:
        return checks.example_output(self.likelihood, self.initial.mean, self.input_dim)

    def user_functions(self) -> list[Callable[[Tensor], Tensor]]:
        return [self.mean] if is_users(self.mean) else []

    @property
    def process_noise(self) -> Tensor:
        """Q: variances (state_dim,), or a matrix (state_dim, state_dim) if full."""
        return self.process_covariance()

    @process_noise.setter
    def process_noise(self, value: Data) -> None:
        self.process_covariance.set(value)

    @property
    def inducing_points(self) -> Tensor | None:
        """(M, state_dim + input_dim), or None for the exact prior."""
        return None if self.inducing is None else self.inducing.points


def like_of(model: Dynamics) -> Tensor:
    return model.like


def gp_of(model: StateSpaceModel, kind: type[GP] = GP) -> GP:
    """The prior on f, and Q, at the parameters' present values."""
    width = model.state_dim + model.input_dim
    multitask = checks.outputs_per_input(model.kernel, like_of(model), width) > 1
    return kind(model.mean, model.kernel, model.process_noise, multitask, width)


def read_record(
    model: Dynamics, y: Data, u: Data, steps: int | None = None, **expected: Any
) -> Record:
    """Check data against the model and the fields of `Expected`. The inputs stay undelayed."""
    steps = steps if steps is None else whole_number(steps, "steps", 1)
    example = model.example_output()
    width = (example.batch_shape + example.event_shape)[-1]
    expected |= {"steps": steps, "continuous": model.continuous, "events": model.has_jump}
    wanted = Expected(like_of(model), width, model.input_dim, **(model.expectations() | expected))
    record = as_record(y, u, wanted)
    checks.check_outputs(example, record)
    return record


def record_in_graph(model: Dynamics, y: Data, u: Data) -> Record | None:
    """One experiment, read with no look at its values; None unless it is tensors of (T, width)."""
    if not (isinstance(y, Tensor) and y.ndim == 2):
        return None
    u, like, example = y[:, :0] if u is None else u, like_of(model), model.example_output()
    if not (isinstance(u, Tensor) and u.shape == (len(y), model.input_dim)):
        return None
    if y.shape[1] != (example.batch_shape + example.event_shape)[-1]:
        return None
    return record_from(y.to(like), u.to(like), (len(y),))


def training_record(model: Dynamics, y: Data, u: Data, screen: bool, **expected: Any) -> Record:
    """The same for a fit, which names bad readings but leaves them to the likelihood."""
    return read_record(model, y, u, screen=Screen(masks=False) if screen else None, **expected)


def gp_inputs(model: Dynamics, x: Tensor, u: Tensor | None) -> Tensor:
    """z = [x, u] from tensors whose leading axes broadcast; only shapes are checked."""
    x = x.to(like_of(model))
    u = x.new_zeros(0) if u is None else u.to(x)
    if x.shape[-1:] != (model.state_dim,) or u.shape[-1:] != (model.input_dim,):
        raise ValueError(
            f"x has shape {tuple(x.shape)} and u {tuple(u.shape)}. Their last axes must have "
            f"sizes state_dim = {model.state_dim} and input_dim = {model.input_dim}."
        )
    try:
        leading = torch.broadcast_shapes(x.shape[:-1], u.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"x has shape {tuple(x.shape)} and u {tuple(u.shape)}. Give one u for each x."
        ) from None
    return join(x.expand(*leading, -1), u)


def require_precision(model: StateSpaceModel) -> None:
    """For likelihoods and sweeps; a posterior in float32 asks less."""
    checks.check_dtype(like_of(model).dtype, sparse=model.inducing is not None)
    if model.inducing is not None and like_of(model).dtype != torch.float64:
        sparse.require_resolved_noise(gp_of(model), model.inducing.points)


def place_inducing(model: StateSpaceModel, x: Tensor, record: Record) -> None:
    """Inducing points given as a count go to the first states that the model meets."""
    if model.inducing is not None and not model.inducing.is_set:
        model.inducing.follow(record.pairs(x)[0])
