"""Slow, plain implementations to test against. They use NumPy and GPyTorch, not torchgpssm."""

import numpy as np
import torch
from scipy.stats import multivariate_normal


def dense_kernel(kernel, a, b, size):
    """The paper's (size·n) × (size·m) matrix, point by point, from GPyTorch's own call."""
    with torch.no_grad():
        matrix = kernel(torch.as_tensor(a), torch.as_tensor(b)).to_dense().numpy()
    if matrix.ndim == 3:
        return sum(np.kron(matrix[d], np.diag(np.eye(size)[d])) for d in range(size))
    return matrix if len(matrix) == size * len(a) else np.kron(matrix, np.eye(size))


def prior_covariance(kernel, z, size, inducing=None):
    """K, or with inducing points its FITC approximation."""
    exact = dense_kernel(kernel, z, z, size)
    if inducing is None:
        return exact
    cross = dense_kernel(kernel, inducing, z, size)
    low_rank = cross.T @ np.linalg.solve(dense_kernel(kernel, inducing, inducing, size), cross)
    return np.where(np.kron(np.eye(len(z)), np.ones((size, size))) > 0, exact, low_rank)


def sequential_log_prob(covariance, residuals, noise):
    """The sum of the paper's one-step log-densities, each from a fresh solve."""
    size = len(noise)
    tilde, flat = covariance + np.kron(np.eye(len(residuals)), noise), residuals.ravel()
    total = 0.0
    for t in range(len(residuals)):
        past, now = slice(0, t * size), slice(t * size, (t + 1) * size)
        gain = np.linalg.solve(tilde[past, past], tilde[past, now]).T
        spread = tilde[now, now] - gain @ tilde[past, now]
        total += multivariate_normal.logpdf(flat[now], gain @ flat[past], spread)
    return total


class Kalman:
    """x' = A x + B u + N(0, Q), y = C x + N(0, R), with NaN in y for what is missing."""

    def __init__(self, A, B, C, Q, R, mean, covariance):
        self.A, self.B, self.C, self.Q, self.R = map(np.atleast_2d, (A, B, C, Q, R))
        self.mean, self.covariance = np.atleast_1d(mean), np.atleast_2d(covariance)

    def simulate(self, u, seed):
        rng, xs = np.random.default_rng(seed), []
        x = rng.multivariate_normal(self.mean, self.covariance)
        for row in u:
            xs.append(x)
            x = rng.multivariate_normal(self.A @ x + self.B @ row, self.Q)
        return np.array(xs) @ self.C.T + rng.multivariate_normal(0 * self.R[0], self.R, len(u))

    def filter(self, y, u):
        """Predicted and filtered (mean, covariance) at each row, and the log-likelihood."""
        m, P, predicted, filtered, total = self.mean, self.covariance, [], [], 0.0
        for row, drive in zip(y, u, strict=True):
            predicted.append((m, P))
            seen = ~np.isnan(row)
            if seen.any():
                C = self.C[seen]
                S, error = C @ P @ C.T + self.R[np.ix_(seen, seen)], row[seen] - C @ m
                gain = np.linalg.solve(S, C @ P).T
                total -= (
                    np.linalg.slogdet(2 * np.pi * S)[1] + error @ np.linalg.solve(S, error)
                ) / 2
                m, P = m + gain @ error, P - gain @ C @ P
            filtered.append((m, P))
            m, P = self.A @ m + self.B @ drive, self.A @ P @ self.A.T + self.Q
        return predicted, filtered, total

    def smooth(self, y, u):
        predicted, filtered, _ = self.filter(y, u)
        smoothed = [filtered[-1]]
        for (m, P), (m_next, P_next) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
            gain, (m_later, P_later) = P @ self.A.T @ np.linalg.inv(P_next), smoothed[-1]
            smoothed.append((m + gain @ (m_later - m_next), P + gain @ (P_later - P_next) @ gain.T))
        return smoothed[::-1]

    def outputs(self, states):
        return [(self.C @ m, self.C @ P @ self.C.T + self.R) for m, P in states]


def moments(gaussians):
    """Means and variances, each (T, dim), of a list of (mean, covariance)."""
    return np.array([m for m, _ in gaussians]), np.array([np.diag(P) for _, P in gaussians])
