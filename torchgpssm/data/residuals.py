"""What one-step errors still have in common with their past and with the inputs."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

# A pattern is reported if chance would give it this seldom, and it explains this share of the
# errors' variance. On a long record the least flaw is significant, but seldom worth mending.
_CHANCE, _WORTH_MENDING = 0.005, 0.1


class Correlations(NamedTuple):
    """Of residuals e (T, P) and inputs u (T, U), with 95% bounds for no correlation."""

    auto: Tensor  # (L, P) of e[t] with e[t − lag], for lags 1 to L
    auto_bound: Tensor  # (P,)
    cross: Tensor  # (2L + 1, P, U) of e[t] with u[t − lag], for lags −L to L
    cross_bound: Tensor  # (P, U)
    pairs: Tensor  # (L, P) how many products each of `auto` is the mean of

    @property
    def p_values(self) -> Tensor:
        """(P,) of the Ljung-Box test for white residuals, over the first ten lags."""
        first = self.auto[:10]
        statistic = (self.pairs[:10] * first.square()).sum(0)
        return torch.special.gammaincc(torch.full_like(statistic, len(first) / 2), statistic / 2)

    def coloured_output(self) -> int | None:
        """The output whose errors follow most from their own past, if any clearly does."""
        first = self.auto[:10]
        share = (first.square() - 1 / self.pairs[:10].clamp_min(1)).sum(0)
        share = share.where(self.p_values * len(share) < _CHANCE, 0.0)
        return int(share.argmax()) if share.max() > _WORTH_MENDING else None

    def missed_input(self) -> tuple[int, int] | None:
        """The input and the lag that show most in the errors, if any clearly does."""
        past = self.cross[len(self.auto) :].abs()
        if not past.numel():
            return None
        strict = NormalDist().inv_cdf(1 - _CHANCE / (2 * past.numel())) / 1.96
        clear = past.where((past > strict * self.cross_bound) & (past**2 > _WORTH_MENDING), 0.0)
        lag, rest = divmod(int(clear.argmax()), past[0].numel())
        return (rest % past.shape[2], lag) if clear.max() > 0 else None


def correlations(residuals: Tensor, u: Tensor, experiment: Tensor, lags: int = 20) -> Correlations:
    """Residuals are NaN where missing. Pairs from different experiments (T,) are left out."""
    lags, outputs = max(1, min(lags, len(residuals) // 5)), residuals.shape[1]
    both = torch.cat([residuals, u], 1).double()
    both = both - both.nanmean(0)
    known, both = both.isfinite().double(), (both / both.square().nanmean(0).sqrt()).nan_to_num(0.0)
    means, own_pairs = [], []
    for lag in range(lags + 1):
        now, before = slice(lag, None), slice(len(both) - lag)
        same = (experiment[now] == experiment[before])[:, None]
        pairs = (known[now] * same).T @ known[before]
        own_pairs.append(pairs.diagonal()[:outputs])
        means.append((both[now] * same).T @ both[before] / pairs.clamp_min(1))
    table, counts = torch.stack(means), known[:, :outputs].sum(0)
    auto = table[1:].diagonal(dim1=1, dim2=2)
    cross = torch.cat([table[1:, outputs:, :outputs].mT.flip(0), table[:, :outputs, outputs:]])
    # Bartlett: two series that each last can seem correlated far more easily.
    inflation = (1 + 2 * auto[:, :outputs].T @ auto[:, outputs:]).clamp_min(1)
    bound = 1.96 / counts.clamp_min(1).sqrt()
    wide, pairs = bound[:, None] * inflation.sqrt(), torch.stack(own_pairs[1:])
    return Correlations(auto[:, :outputs], bound, cross, wide, pairs)


def grow_with(errors: np.ndarray, level: np.ndarray) -> bool:
    """Whether errors (T,) are larger where the level (T,) is, by more than chance would give."""
    # Neighbouring errors share what a model misses, and differences do not.
    level, sizes = level[1:], np.abs(np.diff(errors))
    if len(sizes) < 2 or not (np.ptp(level) and np.ptp(sizes)):
        return False
    return bool(stats.spearmanr(level, sizes).statistic > max(0.2, 2.5 / len(errors) ** 0.5))


def persistence(errors: np.ndarray) -> float:
    """The autocorrelation time of errors (T, P), summed up to the correlation's first zero."""
    spectrum = np.abs(np.fft.rfft(errors, 2 * len(errors), axis=0)) ** 2
    products = np.fft.irfft(spectrum, axis=0)[: max(1, len(errors) // 2)]
    correlation = products / products[0].clip(1e-300)
    times = 2 * (correlation * (correlation > 0).cumprod(0)).sum(0) - 1
    return float(np.exp(np.log(times.clip(1)).mean()))
