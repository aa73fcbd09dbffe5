"""Learnable covariances, and the distribution of the first state."""

import torch
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgpssm.data.arrays import as_tensor
from torchgpssm.data.tables import Data
from torchgpssm.linalg import cholesky, identity, product
from torchgpssm.model.normal import Normal


class DataInitialised(nn.Module):
    """A module whose value may be left open until there is data to choose it from.

    The flag is saved with the state, but is no buffer, so reading it never waits for a GPU.
    """

    is_set = False

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.is_set, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.is_set = bool(state)


class Covariance(DataInitialised):
    """Variances (size,), or a matrix (size, size) if `full`, on a scale-free parametrisation.

    The value is `floor` plus L Lᵀ, with L = diag(exp(log_variance / 2)) (I + lower). The floor
    keeps noise-free data from driving a variance to zero.
    """

    floor: Tensor

    def __init__(
        self,
        name: str,
        size: int,
        value: Data = None,
        full: bool = False,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        zeros = torch.zeros(size, dtype=torch.float64)
        self.name = name
        self.full = full or (value is not None and as_tensor(value, name, zeros).ndim == 2)
        self.log_variance = nn.Parameter(zeros.clone())
        self.lower = nn.Parameter(zeros.new_zeros(size, size)) if self.full else None
        self.register_buffer("floor", zeros)
        if prior is not None:
            self.prior = _checked_prior(prior, f"{name}_prior", size)
        if value is not None:
            self.set(value)

    @property
    def given_prior(self) -> Prior | None:
        """The user's prior on the variances."""
        return getattr(self, "prior", None)

    def log_determinant_terms(self) -> Tensor:
        """(size,) the log of each variance, given the values before it if the matrix is full."""
        return 2 * cholesky(self()).diagonal().log() if self.full else self().log()

    def forward(self) -> Tensor:
        if self.lower is None:
            return self.log_variance.exp() + self.floor
        unit = self.lower.tril(-1) + identity(len(self.lower), self.lower)
        factor = (0.5 * self.log_variance).exp()[:, None] * unit
        return product(factor, factor.T) + self.floor.diag()

    @torch.no_grad()
    def set(self, value: Data, floor: Tensor | None = None) -> None:
        """Take a number, (size,) variances or, if full, a matrix. The floor gives way to it."""
        matrix = self._checked(value)
        unexplained = 1 / torch.cholesky_inverse(torch.linalg.cholesky(matrix)).diagonal()
        room = unexplained / (2 * len(matrix))
        self.floor.copy_(torch.minimum(self.floor if floor is None else floor, room.to(self.floor)))
        factor = torch.linalg.cholesky(matrix - self.floor.diag())
        self.log_variance.copy_(2 * factor.diagonal().log())
        if self.lower is not None:
            self.lower.copy_((factor / factor.diagonal()[:, None]).tril(-1))
        self.is_set = True

    @property
    def variances(self) -> Tensor:
        """(size,)."""
        return self().diagonal() if self.full else self()

    def start_from(self, scale: Tensor, value: Tensor, learning: bool) -> None:
        """Take `value` (size,) if unset, and a floor from `scale` if it is to be learned."""
        if not self.is_set:
            self.set(self._allowed(value))
        if learning and self.log_variance.requires_grad and not self.floor.any():
            self.set(self(), scale * (1e-8 if scale.dtype == torch.float64 else 1e-5))

    def _allowed(self, value: Tensor) -> Tensor:
        """The prior's mean in place of any variance to which it gives no density."""
        if (prior := self.given_prior) is None:
            return value
        is_allowed = prior.support.check(value)
        return value if is_allowed.all() else value.where(is_allowed, prior.mean.to(value))

    def _checked(self, value: Data) -> Tensor:
        size = len(self.floor)
        value = as_tensor(value, self.name, self.floor.double())
        if value.shape not in [(), (1,), (size,)] + [(size, size)] * self.full:
            matrix = f"a ({size}, {size}) matrix" if self.full else "a matrix when building it"
            raise ValueError(
                f"{self.name} has shape {tuple(value.shape)}. "
                f"Give a number, {size} variances, or {matrix}."
            )
        square = value if value.ndim == 2 else value.expand(size).diag()
        valid = square.isfinite().all() and torch.allclose(square, square.T, rtol=1e-5, atol=0)
        if not valid or torch.linalg.cholesky_ex(square).info != 0:
            kind = "symmetric and positive definite" if value.ndim == 2 else "positive"
            raise ValueError(f"{self.name} must be finite and {kind}, got {value.tolist()}.")
        return square


def _checked_prior(prior: object, name: str, size: int) -> Prior:
    if not isinstance(prior, Prior):
        raise TypeError(
            f"{name} must be a GPyTorch prior on the variances, such as "
            f"gpytorch.priors.LogNormalPrior(-3.0, 1.0), got {prior!r}."
        )
    if (shape := tuple(prior.batch_shape + prior.event_shape)) not in ((), (1,), (size,)):
        raise ValueError(f"{name} has shape {shape}. Give one for all, or for {size} variances.")
    return prior


class InitialState(DataInitialised):
    """The Gaussian of each experiment's first state. It is learned only on request.

    Attributes:
        is_guessed: it is a broad one from the data, which the user neither set nor asked to learn.
    """

    is_guessed = False

    def __init__(self, state_dim: int, mean: Data, variance: Data, learn: bool) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(state_dim, dtype=torch.float64))
        self.covariance = Covariance("initial_variance", state_dim, variance)
        self.requires_grad_(learn)
        if mean is not None:
            self.set_mean(mean)

    def forward(self) -> Normal:
        return Normal(self.mean, self.covariance(), self.covariance.full)

    @torch.no_grad()
    def set_mean(self, mean: Data) -> None:
        value = as_tensor(mean, "initial_mean", self.mean)
        if value.shape not in ((), (1,), self.mean.shape) or not value.isfinite().all():
            raise ValueError(
                f"initial_mean must be a finite number or {len(self.mean)} of them, "
                f"got {value.tolist()}."
            )
        self.mean.copy_(value)
        self.is_set, self.is_guessed = True, False

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.is_set + self.is_guessed, dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.is_set, self.is_guessed = int(state) > 0, int(state) > 1

    def filled(self, mean: Tensor, variance: Tensor) -> Normal:
        """With what was left open taken from the states' overall mean and variance, each (D,)."""
        center = self.mean.detach() if self.is_set else mean
        if self.covariance.is_set:
            return Normal(center, self.covariance(), self.covariance.full)
        return Normal(center, 4 * variance + (center - mean).square())

    def start_from(self, mean: Tensor, variance: Tensor, learning: bool) -> None:
        filled, left_open = self.filled(mean, variance), not (self.is_set or self.covariance.is_set)
        guessed = (self.is_guessed or left_open) and not self.mean.requires_grad
        self.set_mean(filled.mean)
        self.is_guessed = guessed
        self.covariance.start_from(variance, filled.spread, learning)
