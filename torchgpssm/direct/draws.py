"""Posterior draws of an objective's variables, by sequential Monte Carlo.

Particles start from a Student-t at the posterior's mode. They are tempered to the posterior, and
moved by Metropolis steps. One pass of the filter serves them all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from torchgpssm.array_types import Array, Flags, Indexes
from torchgpssm.direct.curvature import Curvature, whitened
from torchgpssm.direct.objective import Objective
from torchgpssm.direct.priors import ProperPriors
from torchgpssm.direct.ridges import Shear, shear_for
from torchgpssm.direct.scoring import information_at, maximise

# So many particles run side by side, and so many draws stand for them and their weights.
PARTICLES, DRAWS = 256, 1024
# Effective sample sizes, as shares: of weights that need no moves, and after a step of tempering.
_EVEN, _TEMPERED = 0.8, 0.5
# Passes of the filter: the most for one temperature, and for all.
_SWEEPS, MOST_PASSES = 4, 40
# How often a particle should be renewed, on the way and at the end.
_MOVED = (0.5, 3.0)
# The particles can show the covariance of about so many coordinates.
_FITTED = 32
# In nats, the fall of the likelihood at the end of a 95% interval.
_INTERVAL_DEPTH = 1.92


class Draws(NamedTuple):
    """Attributes:
    deviations: (`DRAWS`, p) from the optimum.
    is_open: (2, p), where a default prior and not the data sets the lower or the upper end.
    """

    deviations: Array
    is_open: Flags
    log_evidence: float
    notes: tuple[str, ...] = ()


def draw(curvature: Curvature, rng: np.random.Generator, passes: int = MOST_PASSES) -> Draws:
    variables, optimum = curvature.variables, curvature.point
    priors = ProperPriors(variables, optimum, curvature.errors)
    posterior = replace(curvature.objective, priors=priors)
    plain = replace(curvature.objective, diffuse=None)
    if not len(optimum):
        evidence = -float(plain.losses(optimum[None])[0])
        return Draws(np.zeros((DRAWS, 0)), np.zeros((2, 0), bool), evidence)
    # With the other variables integrated out, y's noise is larger than at the mode.
    mode = maximise(posterior, optimum, 30, None, 0.05).point + curvature.noise_shift
    information = information_at(posterior, mode)
    covariance = information.plus_diagonal(priors.is_default / priors.widths**2 / 4).inverse()

    # No point fits far better than the optimum. One that seems to has lost its digits, as the
    # density of a negative binomial does at a size of 1e16.
    least = plain.losses(np.array([optimum, mode])).min() - len(mode) - 2 * _INTERVAL_DEPTH

    @np.errstate(all="ignore")
    def log_density(white: Array) -> Array:
        losses = plain.losses(points := mode + covariance.coloured(white))
        added = (priors(points) - plain.penalties(points)).sum(1) - covariance.log_determinant() / 2
        return np.where((losses > least) & np.isfinite(added), -losses - added, -np.inf)

    def straightened() -> Shear:
        first = np.eye(min(len(mode), _FITTED), len(mode))
        spreads = covariance.coloured(first) * np.abs(information.diagonal()) ** 0.5
        return shear_for(log_density, spreads, variables.is_noise[: len(first)])

    white, log_evidence, is_settled = _sample(log_density, len(mode), rng, passes, straightened)
    points = mode + covariance.coloured(rng.permutation(white))
    note = (
        "The posterior is too far from a Gaussian for the draws to reach it. The evidence is "
        "rough, and intervals and bands may be far too narrow: go by the standard errors where "
        "those are wider. Fix some numbers, or give them priors."
    )
    is_open = _open_ends(plain, priors, points)
    if plain.persistence > 1:
        # The best fit counts in full, so that models with other persistences can be compared.
        log_evidence -= (1 - 1 / plain.persistence) * float(plain.run(optimum[None]).losses.sum())
    return Draws(points - optimum, is_open, log_evidence, () if is_settled else (note,))


class _HeavyProposal(NamedTuple):
    """Standard but for its first k coordinates, which have a `center` (k,) and a `root` (k, k)."""

    center: Array
    root: Array
    degrees: float

    @staticmethod
    def like(particles: Array) -> "_HeavyProposal":
        """Wider and heavier-tailed than they are, so that moves reach what they have missed."""
        first = particles[:, :_FITTED]
        spread, size = np.atleast_2d(np.cov(first.T)), first.shape[1]
        # Correlations that few particles show are mostly chance.
        share = 3 * size / len(first)
        spread = (1 - share) * spread + np.diag(share * spread.diagonal() + 1e-12)
        root = np.linalg.cholesky((1 + size**-0.5) * spread)
        return _HeavyProposal(first.mean(0), root, 3.0 + particles.shape[1] - size)

    def standardised(self, points: Array) -> Array:
        size = len(self.center)
        first = np.linalg.solve(self.root, (points[:, :size] - self.center).T).T
        return np.hstack([first, points[:, size:]])

    def log_density(self, points: Array) -> Array:
        degrees, size = self.degrees, points.shape[1]
        constant = special.gammaln((degrees + size) / 2) - special.gammaln(degrees / 2)
        constant -= size / 2 * np.log(degrees * np.pi) + np.log(self.root.diagonal()).sum()
        squares = (self.standardised(points) ** 2).sum(1)
        return constant - (degrees + size) / 2 * np.log1p(squares / degrees)

    def proposals(self, points: Array, step: float, rng: np.random.Generator) -> Array:
        """Crank-Nicolson moves, which leave it as it is. A step of 1 forgets the point."""
        white, size = self.standardised(points), len(self.center)
        squares = self.degrees + (white**2).sum(1)
        scales = np.sqrt(squares / rng.chisquare(self.degrees + white.shape[1], len(white)))
        white = np.sqrt(1 - step**2) * white + step * scales[:, None] * rng.normal(size=white.shape)
        return np.hstack([self.center + white[:, :size] @ self.root.T, white[:, size:]])


def _sample(
    log_density: Callable[[Array], Array],
    size: int,
    rng: np.random.Generator,
    passes: int,
    straightened: Callable[[], Shear] | None = None,
) -> tuple[Array, float, bool]:
    """(`DRAWS`, size) from a density near the standard normal's, and the log of its integral."""
    # With fewer degrees than dimensions, most particles would lie at the wrong radius.
    first = _HeavyProposal(np.zeros(0), np.zeros((0, 0)), size + 4.0)
    x = _first_particles(size, first.degrees, rng)
    gaps = log_density(x) - first.log_density(x)
    if not np.isfinite(gaps).any():
        return np.zeros((DRAWS, size)), np.nan, False
    if _survival(gaps) < _TEMPERED and straightened is not None:
        shear = straightened()
        others = log_density(shear(x)) - first.log_density(x)
        if np.median(others) > np.median(gaps):
            found = _tempered(
                lambda straight: log_density(shear(straight)), first, x, others, rng, passes
            )
            return shear(found[0]), *found[1:]
    return _tempered(log_density, first, x, gaps, rng, passes)


def _tempered(
    log_density: Callable[[Array], Array],
    first: _HeavyProposal,
    x: Array,
    gaps: Array,
    rng: np.random.Generator,
    passes: int,
) -> tuple[Array, float, bool]:
    """The same from particles x of the `first` density, whose log-weights are the `gaps`."""
    if _survival(gaps) > _EVEN:
        return x[_resampled(gaps, DRAWS, rng)], _log_mean(gaps), True
    temperature, log_evidence, step = 0.0, 0.0, 1.0
    sweeps = [x[np.isfinite(gaps)]]
    while temperature < 1 and passes > 1:
        rise = _tempering(gaps, 1 - temperature)
        temperature = 1.0 if rise == 1 - temperature else temperature + rise
        log_evidence += _log_mean(rise * gaps)
        chosen = _resampled(rise * gaps, PARTICLES, rng)
        x, gaps, sweeps, moved = x[chosen], gaps[chosen], [], 0.0
        # On the way the duplicates need only part. At the end they must find the tails.
        enough, most = (_MOVED[1], passes) if temperature == 1 else (_MOVED[0], _SWEEPS)
        while passes > 1 and len(sweeps) < most and moved < enough:
            tried, ratios = _proposed(x, step, rng)
            new = log_density(tried) - first.log_density(tried)
            ratios += temperature * (new - gaps) + first.log_density(tried) - first.log_density(x)
            taken = np.log(rng.random(len(x))) < ratios
            x, gaps = np.where(taken[:, None], tried, x), np.where(taken, new, gaps)
            moved, passes = moved + taken.mean() * step, passes - 1
            step = min(1.0, step * np.exp(3 * (taken.mean() - 0.3)))
            sweeps.append(x)
    log_evidence += _log_mean((1 - temperature) * gaps) if temperature < 1 else 0.0
    pooled = np.vstack(sweeps[len(sweeps) // 3 :])
    return pooled[_resampled(np.zeros(len(pooled)), DRAWS, rng)], log_evidence, temperature >= 1


def _proposed(x: Array, step: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Moves of the particles, and the log-ratios of the densities back and forth.

    Each half moves by the shape of the other. By its own, it would shrink.
    """
    halves, tried, ratios = np.split(x, 2), [], []
    for half, other in zip(halves, halves[::-1], strict=True):
        reference = _HeavyProposal.like(other)
        tried.append(reference.proposals(half, step, rng))
        ratios.append(reference.log_density(half) - reference.log_density(tried[-1]))
    return np.vstack(tried), np.concatenate(ratios)


def _first_particles(size: int, degrees: float, rng: np.random.Generator) -> Array:
    """From a standard Student-t, in opposite pairs that are spread more evenly than at random."""
    spread = min(size, _FITTED)
    even = qmc.Sobol(spread + 1, seed=rng).random(PARTICLES // 2).clip(1e-9, 1 - 1e-9)
    white = np.hstack([special.ndtri(even[:, 1:]), rng.normal(size=(len(even), size - spread))])
    white[:, :spread] = whitened(white[:, :spread])
    half = white * np.sqrt(degrees / special.chdtri(degrees, even[:, :1]))
    return np.vstack([half, -half])


def _survival(log_weights: Array) -> float:
    weights = special.softmax(log_weights)
    return float(1 / (weights @ weights) / len(weights))


def _log_mean(log_weights: Array) -> float:
    return float(special.logsumexp(log_weights) - np.log(len(log_weights)))


def _tempering(gaps: Array, most: float) -> float:
    """The largest rise in temperature that leaves enough of the particles that are alive."""
    alive, rise = gaps[np.isfinite(gaps)], most
    while _survival(rise * alive) < _TEMPERED:
        rise *= 0.8
    return rise


def _resampled(log_weights: Array, count: int, rng: np.random.Generator) -> Indexes:
    """Systematically, so that duplicates lie side by side."""
    edges = special.softmax(log_weights).cumsum()
    return np.searchsorted(edges / edges[-1], (np.arange(count) + rng.random()) / count)


def _open_ends(plain: Objective, priors: ProperPriors, points: Array) -> Flags:
    """An end is open if the draws nearest to it fit as well a whole width of the prior further."""
    found, spreads = np.zeros((2, points.shape[1]), bool), points.std(0)
    # Where the data holds a variable at both ends, its draws are far narrower than its prior.
    doubtful = np.flatnonzero(priors.is_default & (spreads > priors.widths / 8))[:_FITTED]
    if not len(doubtful):
        return found
    ends = [(side, i) for i in doubtful for side in (0, 1)]
    outer = np.array([points[((1 - 2 * side) * points[:, i]).argsort()[:64:8]] for side, i in ends])
    further = outer.copy()
    for moved, (side, i) in zip(further, ends, strict=True):
        moved[:, i] += (2 * side - 1) * priors.widths[i]
    both = np.stack([outer, further]).reshape(-1, points.shape[1])
    before, after = plain.losses(both).reshape(2, len(ends), -1)
    found[*np.transpose(ends)] = np.median(after - before, 1) < _INTERVAL_DEPTH
    return found


def representatives(deviations: Array, count: int) -> Indexes:
    """Some of the draws, of which any first few have about the mean and covariance of all.

    They are chosen one by one, each to leave the least error in those moments (herding).
    """
    if not deviations.size:
        return np.zeros(count, np.int64)
    centered = deviations[:, : 4 * _FITTED] - deviations[:, : 4 * _FITTED].mean(0)
    left, sizes, _ = np.linalg.svd(centered / centered.std(0).clip(1e-300), full_matrices=False)
    white = left[:, sizes > 1e-9 * sizes[0]] * len(left) ** 0.5
    # The kernel is x · y + (x · y)² / 2, whose mean over the draws is |x|² / 2.
    squares, chosen, overlap = (white**2).sum(1), [], np.zeros(len(white))
    for taken in range(1, count + 1):
        best = int((2 * overlap + squares + squares**2 / 2 - taken * squares).argmin())
        products = white @ white[best]
        overlap += products + products**2 / 2
        overlap[best] = np.inf
        chosen.append(best)
    return np.array(chosen)
