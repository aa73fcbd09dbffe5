"""The brute-force posterior of a five-step problem, and how far a sampler moves from it."""

import functools

import numpy as np
import torch
from examples import scaled_rbf, tensor
from gpytorch.kernels import MultitaskKernel, RBFKernel

import torchgpssm as tg

CHAINS, SWEEPS, LIMIT = 12000, 10, 4.5
Y = np.array([[0.6, -0.4], [-0.5, np.nan], [0.8, 0.5], [np.nan, np.nan], [0.3, 0.9]])
U = np.array([[0.3], [-0.2], [0.1], [0.4], [0.0]])
LENGTHSCALE, R = 1.6, 1.5
CASES = {
    # name: (coupling of the states, Q, whether y is x itself or a bent x, experiments)
    "direct": ([[1.5]], [[0.06]], True, (5,)),
    "bent": ([[1.5]], [[0.06]], False, (5,)),
    "own mean": ([[1.5]], [[0.06]], False, (5,)),
    "joined": ([[1.5]], [[0.06]], True, (3, 2)),
    "coupled": ([[1.0, 0.6], [0.6, 0.8]], [[0.15, -0.05], [-0.05, 0.1]], True, (5,)),
}


def bend(x):
    return x + 0.3 * x**2


def user_mean(z):
    return 0.8 * z[..., :1] / (1 + z[..., :1] ** 2) + z[..., 1:]


def inducing_points(size):
    return np.array([[-1.0] * size + [0.0], [0.2] * size + [0.2], [1.2] * size + [0.0]])


def brute_force(case, sparse):
    """Weighted draws: simulate the prior by the paper's one-step formulas, weigh by p(y | x)."""
    coupling, noise, direct, lengths = CASES[case]
    coupling, noise = np.array(coupling), np.array(noise)
    size, count, rng = len(noise), 400_000, np.random.default_rng(0)

    def rbf(a, b):
        return np.exp(
            -0.5 * ((a[..., :, None, :] - b[..., None, :, :]) ** 2).sum(-1) / LENGTHSCALE**2
        )

    x, sources = np.zeros((count, 5, size)), []
    for t in range(5):
        white = rng.standard_normal((count, size, 1))
        if t in np.cumsum((0, *lengths)):
            x[:, t] = white[..., 0]
            continue
        sources.append(t - 1)
        z = np.concatenate(
            [x[:, sources], np.broadcast_to(U[sources], (count, len(sources), 1))], -1
        )
        gram = rbf(z, z)
        if sparse:
            points = inducing_points(size)
            cross = rbf(z, points)
            gram = cross @ np.linalg.inv(rbf(points, points)) @ cross.swapaxes(1, 2)
            gram[:, range(len(sources)), range(len(sources))] = 1
        root = np.linalg.cholesky(np.kron(gram, coupling) + np.kron(np.eye(len(sources)), noise))
        mean = user_mean(z) if case == "own mean" else 0 * z[..., :size]
        past = (x[:, np.add(sources[:-1], 1).astype(int)] - mean[:, :-1]).reshape(count, -1, 1)
        earlier = np.linalg.solve(root[:, :-size, :-size], past)
        x[:, t] = mean[:, -1] + (root[:, -size:] @ np.concatenate([earlier, white], 1))[..., 0]
    log_weights = -0.5 * np.nansum((Y[:, :size] - (x if direct else bend(x))) ** 2, axis=(1, 2)) / R
    weights = np.exp(log_weights - log_weights.max())
    return x, weights / weights.sum()


def statistics(x):
    """Means, all second moments, and how like inputs lead to like next states."""
    flat = x.reshape(len(x), -1)
    i, j = np.triu_indices(flat.shape[1])
    s, t = np.triu_indices(4, 1)
    near = np.exp(-((x[:, s] - x[:, t]) ** 2).sum(-1))
    apart = ((x[:, s + 1] - x[:, t + 1]) ** 2).sum(-1)
    return np.hstack([flat, flat[:, i] * flat[:, j], near * apart])


@functools.cache
def reference(case, sparse, chains):
    """The chains' starts, the statistics' true means, and the errors of a comparison with them."""
    draws, weights = brute_force(case, sparse)
    start = torch.from_numpy(draws[np.random.default_rng(1).choice(len(draws), chains, p=weights)])
    values = statistics(draws)
    mean = weights @ values
    squares = (values - mean) ** 2
    return start, mean, np.sqrt(weights @ squares / chains + weights**2 @ squares)


def worst_z_score(sampler, case, sparse, backend="torch", device="cpu", chains=CHAINS):
    coupling, noise, direct, lengths = CASES[case]
    size = len(noise)
    if size == 1:
        kernel = scaled_rbf(coupling[0][0], LENGTHSCALE)
    else:
        kernel = MultitaskKernel(RBFKernel(), 2, rank=1).double()
        kernel.data_covar_module.lengthscale = tensor(LENGTHSCALE)
        kernel.task_covar_module.covar_factor.detach().fill_(coupling[0][1] ** 0.5)
        kernel.task_covar_module.var = tensor(coupling).diagonal() - coupling[0][1]
    model = tg.GPSSM(
        size,
        1,
        kernel=kernel,
        mean=user_mean if case == "own mean" else None,
        likelihood=tg.GaussianLikelihood(None if direct else lambda x, u: bend(x), size, R),
        process_noise=noise if size > 1 else noise[0],
        initial_mean=0.0,
        initial_variance=1.0,
        inducing_points=inducing_points(size) if sparse else None,
        backend=backend,
    ).to(device)
    start, mean, error = reference(case, sparse, chains)
    y, u = (np.split(values, np.cumsum(lengths)[:-1]) for values in (Y[:, :size], U))
    x, source = start.to(device), torch.Generator(device).manual_seed(0)
    for _ in range(SWEEPS):
        x = sampler(model, x, y, u, generator=source)
    x = x.cpu()
    assert (x != start).any(-1).double().mean(0).min() > 0.5
    return np.abs((statistics(x.numpy()).mean(0) - mean) / error).max()
