"""The likelihoods that ship with the library. Each maps x and u to a torch distribution."""

from collections.abc import Callable

import torch
from gpytorch.priors import Prior
from torch import Tensor, distributions, nn

from torchgpssm.arguments import whole_number
from torchgpssm.data.tables import Data
from torchgpssm.graphs import cached_property
from torchgpssm.model.affine import Affine
from torchgpssm.model.noise import Covariance
from torchgpssm.model.normal import Normal

ObservationFunction = Callable[[Tensor, Tensor], Tensor]
FEWEST_DEGREES = 2.05


class FunctionLikelihood(nn.Module):
    """A likelihood around g(x, u), by default the first `output_dim` states."""

    def __init__(self, function: ObservationFunction | None, output_dim: int) -> None:
        super().__init__()
        if function is not None and not callable(function):
            raise TypeError(
                f"function must be a callable of (x, u) or None, got {function!r}. "
                "Pass output_dim and noise by keyword."
            )
        self.function = function
        self.output_dim = whole_number(output_dim, "output_dim", 1)

    def location(self, x: Tensor, u: Tensor) -> Tensor:
        """g (..., output_dim) at x (..., state_dim) and a u that broadcasts against it."""
        if self.function is None:
            return x[..., : self.output_dim]
        leading = x.shape[:-1]
        if type(self.function) is not Affine:
            # It may change its arguments in place.
            x, u = x.clone(), u.expand(*leading, u.shape[-1]).clone()
        value = self.function(x, u)
        if value.shape == leading and self.output_dim == 1:
            return value.unsqueeze(-1)
        if value.shape != (*leading, self.output_dim):
            raise ValueError(
                f"The likelihood's function maps x of shape {tuple(x.shape)} to "
                f"{tuple(value.shape)}, not (..., output_dim = {self.output_dim}). "
                "Index channels as x[..., i], or change output_dim."
            )
        return value

    def slope(self, state_dim: int) -> Tensor | None:
        """dg/dx (output_dim, state_dim) if g is known to be linear in x."""
        if self.function is not None:
            return self.function.matrix[:, :state_dim] if type(self.function) is Affine else None
        like = next(self.buffers(), None)
        dtype, device = (torch.float64, None) if like is None else (like.dtype, like.device)
        return torch.eye(self.output_dim, state_dim, dtype=dtype, device=device)


class NoisyLikelihood(FunctionLikelihood):
    """y = g(x, u) + noise."""

    def __init__(
        self,
        function: ObservationFunction | None,
        output_dim: int,
        noise: Data,
        full: bool,
        prior: Prior | None,
    ) -> None:
        super().__init__(function, output_dim)
        self.covariance = Covariance("noise", output_dim, noise, full, prior)

    @property
    def noise(self) -> Tensor:
        """Variances (output_dim,), or the covariance (output_dim, output_dim) if full."""
        return self.covariance()

    @noise.setter
    def noise(self, value: Data) -> None:
        self.covariance.set(value)


class GaussianLikelihood(NoisyLikelihood):
    """y ~ N(g(x, u), noise).

    Args:
        function: g, any function or module from x (..., state_dim) and u (..., input_dim) to
            (..., output_dim). None observes the first `output_dim` states.
        noise: a variance, (output_dim,) variances or a covariance matrix. None picks a start from
            the data.
        full_noise: learn correlations between the outputs; implied by a matrix.
        noise_prior: a GPyTorch prior on the variances. None only keeps them away from zero.
    """

    def __init__(
        self,
        function: ObservationFunction | None = None,
        output_dim: int = 1,
        noise: Data = None,
        *,
        full_noise: bool = False,
        noise_prior: Prior | None = None,
    ) -> None:
        super().__init__(function, output_dim, noise, full_noise, noise_prior)

    def forward(self, x: Tensor, u: Tensor) -> distributions.Distribution:
        normal = self.normal(x, u)
        if normal.full:
            return distributions.MultivariateNormal(
                normal.mean, scale_tril=normal.root, validate_args=False
            )
        return distributions.Normal(normal.mean, normal.root, validate_args=False)

    def normal(self, x: Tensor, u: Tensor) -> Normal:
        """The same Gaussians, in the samplers' form."""
        return Normal(self.location(x, u), self.noise, self.covariance.full)


class StudentTLikelihood(NoisyLikelihood):
    """y = g(x, u) + sqrt(noise) · t, with t Student-t on each channel: robust to outliers.

    `function`, `output_dim`, `noise` (the squared scale) and `noise_prior` are as in
    `GaussianLikelihood`. The `degrees_of_freedom` are learned from the given start, and stay above
    2 so that predictions have a variance.
    """

    def __init__(
        self,
        function: ObservationFunction | None = None,
        output_dim: int = 1,
        noise: Data = None,
        *,
        degrees_of_freedom: float = 4.0,
        noise_prior: Prior | None = None,
    ) -> None:
        super().__init__(function, output_dim, noise, False, noise_prior)
        if self.covariance.full:
            raise ValueError("noise must be a number or one for each output, not a matrix.")
        if not FEWEST_DEGREES < degrees_of_freedom < torch.inf:
            raise ValueError(
                f"degrees_of_freedom must be finite and above {FEWEST_DEGREES}, "
                f"got {degrees_of_freedom}."
            )
        excess = torch.tensor(degrees_of_freedom - FEWEST_DEGREES, dtype=torch.float64)
        self.log_excess_degrees = nn.Parameter(excess.log())

    @property
    def degrees_of_freedom(self) -> Tensor:
        """The learned degrees of freedom, which all the outputs share."""
        # Beyond e^12 the density is Gaussian to six digits and its normaliser only loses precision.
        return FEWEST_DEGREES + self.log_excess_degrees.clamp_max(12.0).exp()

    def forward(self, x: Tensor, u: Tensor) -> distributions.Distribution:
        return _StudentT(self.degrees_of_freedom, self.location(x, u), self.noise.sqrt())


class _StudentT(distributions.StudentT):
    """torch's own builds a chi-squared at once, which waits for a GPU; only sampling needs it."""

    def __init__(self, df: Tensor, loc: Tensor, scale: Tensor) -> None:
        self.df, self.loc, self.scale = torch.broadcast_tensors(df, loc, scale)
        distributions.Distribution.__init__(self, loc.shape, validate_args=False)

    @cached_property
    def _chi2(self) -> distributions.Chi2:
        return distributions.Chi2(self.df, validate_args=False)


class PoissonLikelihood(FunctionLikelihood):
    """Counts y ~ Poisson(exp(g(x, u))).

    `function` is g, as for `GaussianLikelihood`. With None, the first `output_dim` states are the
    logarithms of the rates.
    """

    def __init__(self, function: ObservationFunction | None = None, output_dim: int = 1) -> None:
        super().__init__(function, output_dim)

    def forward(self, x: Tensor, u: Tensor) -> distributions.Distribution:
        rate = self.location(x, u).clamp(-40.0, 40.0).exp()
        return distributions.Poisson(rate, validate_args=False)
