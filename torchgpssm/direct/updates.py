"""What a row's y tells a Gaussian over the state: by Kalman's update, or by quadrature."""

from typing import NamedTuple

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor, nn

from torchgpssm.direct.batched import Examples, Function
from torchgpssm.linalg import LOG_2PI, identity, jacobians, matvec
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import masked_log_prob, moments_of, output_distribution
from torchgpssm.modes import plain_modes

# In prior deviations: where the search for the posterior's peak starts, and how far the nodes of
# the quadrature reach. With so many on each side, a log-density is right to about 0.001.
_COARSE, _REACH, _NODES = (-4.5, -3.0, -1.5, 0.0, 1.5, 3.0, 4.5), 6.0, 10
# Gauss and Hermite's rule, along a direction in which only y's variance changes.
_SPREAD_NODES, _SPREAD_WEIGHTS = (part.tolist() for part in hermegauss(9))


class Parametric(NamedTuple):
    """A model's functions of x (n, D), a row's inputs and the parameters.

    Attributes:
        observe: as `output_moments`.
        step: the state (n, D) after a row, before any integrator moves it on.
        noise: (n, D²) the covariance that this step adds.
        log_densities: of each output (n, P), in place of a Gaussian's; or of all of them (n, 1).
            Its inputs end in y, and then in 1 where y was measured.
        confine: from the states after y and before it, (n, 2D), to those that are kept.
    """

    observe: Function
    step: Function | None = None
    noise: Function | None = None
    log_densities: Function | None = None
    confine: Function | None = None


def log_densities(
    likelihood: nn.Module, x: Tensor, u: Tensor, y: Tensor, measured: Tensor
) -> Tensor:
    """For `Parametric`, from a likelihood."""
    distribution = output_distribution(likelihood, x, u)
    if distribution.event_shape:
        return masked_log_prob(distribution, y, measured > 0)[:, None]
    return distribution.log_prob(y).where(measured > 0, 0.0)


def has_volatility(observe: Function, examples: Examples, outputs: int) -> bool:
    """Whether some output's variance changes in a direction of x in which its mean does not."""
    x, inputs, theta = examples
    with plain_modes():
        mean, variance = _slopes(observe, x.clone(), inputs.clone(), theta[0].clone(), outputs)
    mean, variance = (slopes * x.abs()[:, None] for slopes in (mean, variance))
    along = ((mean * variance).sum(2).square() / mean.square().sum(2)).nan_to_num(0.0)
    return bool((along < 0.999999 * variance.square().sum(2)).any())


def _slopes(
    observe: Function, x: Tensor, inputs: Tensor, theta: Tensor, outputs: int
) -> tuple[Tensor, Tensor]:
    """Those of y's means and of its variances, each (n, P, D)."""

    def moments(at: Tensor) -> Tensor:
        found = moments_of(observe(at, inputs, theta), outputs)
        return torch.cat([found.mean, found.variance], 1)

    mean, variance = jacobians(moments, x)[1].tensor_split(2, 1)
    return mean, variance


class Measured(NamedTuple):
    x: Tensor
    covariance: Tensor
    errors: Tensor  # (n, P) of each output, given those before it
    variances: Tensor
    loss: Tensor  # (n, 1)


def measured(
    model: Parametric,
    x: Tensor,
    covariance: Tensor,
    y: Tensor,
    observed: Tensor,
    inputs: Tensor,
    theta: Tensor,
) -> Measured:
    """For a covariance (n, D, D), or (n, 0, D) if x is known. `observed` (n, P) is 0 or 1."""
    count, seen, noisy = y.shape[1], observed > 0, covariance.shape[1] > 0
    if noisy:
        moments, slopes = jacobians(lambda at: model.observe(at, inputs, theta), x)
        slopes = slopes[:, :count]
    else:
        moments, slopes = model.observe(x, inputs, theta), y[..., None][..., :0]
    outputs = moments_of(moments, count)
    both, noise = _decorrelated(
        outputs, torch.cat([(y - outputs.mean)[..., None], slopes], 2), seen
    )
    after, spread, errors, variances = x, covariance, both[..., 0], noise
    if noisy:
        after, spread, errors, variances = _kalman(
            x, covariance, errors, noise, both[..., 1:], seen
        )
    errors, variances = errors.where(seen, 0.0), variances.where(seen, 1.0)
    losses = (errors.square() / variances + variances.log() + LOG_2PI * observed) / 2
    if model.log_densities is not None:
        data = torch.cat([inputs, y, observed], 1)
        exact = -model.log_densities(x, data, theta)
        if not noisy:
            losses = exact
        elif exact.shape[1] == count:
            after, spread, losses = _by_quadrature(model, x, covariance, slopes, data, theta)
    if noisy and model.confine is not None:
        after = model.confine(torch.cat([after, x], 1), inputs, theta)
    return Measured(after, spread, errors, variances, losses.sum(1, keepdim=True))


def measured_with_volatility(
    model: Parametric,
    x: Tensor,
    covariance: Tensor,
    y: Tensor,
    observed: Tensor,
    inputs: Tensor,
    theta: Tensor,
) -> Measured:
    """The same where y's size tells of the state too.

    For each output in turn, `measured` runs at nodes along the direction in which only its
    variance changes, and the results are merged by how likely they make it.
    """
    count, nodes, each = y.shape[1], x.new_tensor(_SPREAD_NODES), []
    log_weights = x.new_tensor(_SPREAD_WEIGHTS).log() - LOG_2PI / 2
    for i, only in enumerate(identity(count, x)):
        mean, variance = (part[:, i] for part in _slopes(model.observe, x, inputs, theta, count))
        direction = _direction_of_variance(covariance, mean, variance) * observed[:, i, None]
        points = x[:, None] + nodes[:, None] * direction[:, None]
        given = (covariance - _outer(direction), y, observed * only, inputs, theta)
        repeated = (part.repeat_interleave(len(nodes), 0) for part in given)
        at_nodes = measured(model, points.flatten(0, 1), *repeated)
        found = Measured(*(part.unflatten(0, points.shape[:2]) for part in at_nodes))
        heights = log_weights[:, None] - found.loss
        peak = heights.amax(1, keepdim=True)
        total = (heights - peak).exp().sum(1, keepdim=True)
        shares, prior = (heights - peak).exp() / total, log_weights.exp()
        x = (shares * found.x).sum(1)
        covariance = (shares[..., None] * (found.covariance + _outer(found.x - x[:, None]))).sum(1)
        errors, variances = ((prior * part[..., i]).sum(1) for part in found[2:4])
        each.append(torch.stack([errors, variances, -(peak + total.log())[:, 0, 0]], 1))
    errors, variances, losses = torch.stack(each, 2).unbind(1)
    return Measured(x, covariance, errors, variances, losses.sum(1, keepdim=True))


def _direction_of_variance(covariance: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """(n, D) a standard deviation of x that changes an output's variance, and not its mean.

    `mean` and `variance` are their slopes (n, D).
    """
    of_mean, of_variance = matvec(covariance, mean), matvec(covariance, variance)
    spread, shared = ((of_mean * slope).sum(1, keepdim=True) for slope in (mean, variance))
    apart = of_variance - of_mean * (shared / spread).where(spread > 0, 0.0)
    left, whole = ((part * variance).sum(1, keepdim=True) for part in (apart, of_variance))
    return (apart / left.sqrt()).where(left > 1e-10 * whole, 0.0)


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., :, None] * vectors[..., None, :]


def _decorrelated(outputs: Normal, rows: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Rows (n, P, ·) less what the noise of the measured outputs before each tells of its noise.

    Also gives the variances (n, P) of the noises that are left, which are independent.
    """
    if not outputs.full:
        return rows, outputs.spread
    covariance, found, variances = outputs.spread, [], []
    for i in range(rows.shape[1]):
        found.append(rows[:, 0])
        variances.append(covariance[:, 0, 0])
        shares = covariance[:, 1:, :1] / covariance[:, :1, :1]
        shares = shares.where(observed[:, i, None, None], 0)
        rows = rows[:, 1:] - shares * rows[:, :1]
        covariance = covariance[:, 1:, 1:] - shares * covariance[:, :1, 1:]
    return torch.stack(found, 1), torch.stack(variances, 1)


def _kalman(
    x: Tensor, covariance: Tensor, errors: Tensor, noise: Tensor, slopes: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x (n, D) and its covariance after P outputs with independent noise, taken one at a time.

    Also gives each one's error and variance (n, P), given those before it.
    """
    before, found = x, []
    for i in range(errors.shape[1]):
        slope, seen = slopes[:, i], observed[:, i, None]
        cross = matvec(covariance, slope)
        variance = (slope * cross).sum(1, keepdim=True) + noise[:, i, None]
        error = errors[:, i, None] - (slope * (x - before)).sum(1, keepdim=True)
        found.append((error, variance))
        cross, precision = cross.where(seen, 0.0), (1 / variance).where(seen, 0.0)
        x = x + cross * (error * precision).where(seen, 0.0)
        covariance = covariance - cross[:, :, None] * cross[:, None] * precision[:, None]
    errors, variances = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    return x, covariance, errors, variances


def _by_quadrature(
    model: Parametric, x: Tensor, covariance: Tensor, slopes: Tensor, data: Tensor, theta: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior's mean and covariance under the true density of y, and the losses (n, P).

    Each output in turn moves x along the line on which Kalman's update would move it.
    """
    count, losses = slopes.shape[1], []
    for i in range(count):
        cross, seen = matvec(covariance, slopes[:, i]), data[:, i - count, None] > 0
        spread = (slopes[:, i] * cross).sum(1, keepdim=True)
        direction = (cross / spread.sqrt()).where(seen & (spread > 0), 0.0)
        line = _Line(model, x, direction, data, theta, i, count)
        nodes, log_weights = line.nodes()
        peak = (heights := line.log_posterior(nodes) + log_weights).amax(1, keepdim=True)
        total = (weights := (heights - peak).exp()).sum(1, keepdim=True)
        mean = (weights * nodes).sum(1, keepdim=True) / total
        variance = (weights * (nodes - mean).square()).sum(1, keepdim=True) / total
        x = x + direction * mean
        change = direction[:, :, None] * direction[:, None] * (variance - 1)[:, None]
        covariance = covariance + change
        losses.append((LOG_2PI / 2 - peak - total.log()).where(seen, 0.0))
    return x, covariance, torch.cat(losses, 1)


class _Line(NamedTuple):
    """The states x + t · direction, where t has the prior N(0, 1), and one of the outputs."""

    model: Parametric
    x: Tensor
    direction: Tensor
    data: Tensor
    theta: Tensor
    output: int
    outputs: int

    def log_posterior(self, t: Tensor) -> Tensor:
        """(n, K) up to the prior's constant; very low outside the likelihood's domain."""
        assert self.model.log_densities is not None
        points = self.x[:, None] + t[..., None] * self.direction[:, None]
        data, theta = (part.repeat_interleave(t.shape[1], 0) for part in (self.data, self.theta))
        found = self.model.log_densities(points.flatten(0, 1), data, theta)[:, self.output]
        return found.view_as(t).where(found.view_as(t) > -1e300, -1e300) - t.square() / 2

    def nodes(self) -> tuple[Tensor, Tensor]:
        """(n, K) and their log-weights: dense at the posterior's peak, and sparse far from it."""
        coarse = torch.zeros_like(self.x[:, :1]) + self.x.new_tensor(_COARSE)
        heights = self.log_posterior(coarse)
        t = (heights.softmax(1) * coarse).sum(1, keepdim=True)
        for _ in range(2):
            t, precision = self._gauss_newton(t)
        # Under heavy tails an outlier's own peak holds less than the prior's does.
        of_prior = heights[:, 2:5:2].amin(1, keepdim=True) + _COARSE[2] ** 2 / 2
        is_peak = self.log_posterior(t) - precision.log() / 2 > of_prior
        center, width = t.where(is_peak, 0.0), precision.rsqrt().where(is_peak, 1.0)
        spacing = ((_REACH + center.abs()) / width).asinh() / _NODES
        growth = (spacing * self.x.new_tensor([*range(-_NODES, _NODES + 1)])).exp()
        weights = width * spacing * (growth + 1 / growth) / 2
        return center + width * (growth - 1 / growth) / 2, weights.log()

    def _gauss_newton(self, t: Tensor) -> tuple[Tensor, Tensor]:
        inputs, i = self.data[:, : -2 * self.outputs], self.output
        moments, slopes = jacobians(
            lambda at: self.model.observe(self.x + at * self.direction, inputs, self.theta), t
        )
        outputs, slope = moments_of(moments, self.outputs), slopes[:, i]
        error = self.data[:, i - 2 * self.outputs, None] - outputs.mean[:, i, None]
        gain = slope / outputs.variance[:, i, None]
        precision = 1 + gain * slope
        return t + (gain * error - t) / precision, precision
