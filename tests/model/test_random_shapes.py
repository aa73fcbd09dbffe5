"""Random shapes, masks and scales. Small sizes often coincide, where broadcasting slips."""

import numpy as np
import pytest
import torch
from examples import generator, kernel_zoo, randn
from hypothesis import example, given, settings
from hypothesis import strategies as st
from references import prior_covariance, sequential_log_prob

import torchgpssm as tg

quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)
small = st.integers(2, 3)


@quick
@given(small, small, small, st.sampled_from(sorted(kernel_zoo(2, 2))), st.booleans(), st.booleans())
@example(3, 3, 3, "periodic_each", True, False)
def test_transition_is_the_mixture_of_gp_regressions(size, points, chains, name, sparse, full):
    kernel = kernel_zoo(size, size + 1)[name]
    inducing = randn(3, size + 1, seed=9) if sparse else None
    model = tg.GPSSM(
        size, 1, kernel=kernel, process_noise=0.3, full_process_noise=full, inducing_points=inducing
    )
    y, u = randn(2, 4, 1)
    posterior = tg.smooth(
        model,
        y,
        u,
        num_samples=chains,
        burn_in=0,
        num_particles=3,
        initial_trajectory=randn(chains, 4, size),
    )
    z, means, variances = randn(points, size + 1, seed=4), [], []
    for x in posterior.trajectories:
        joint = prior_covariance(kernel, torch.cat([torch.cat([x, u], 1)[:-1], z]), size, inducing)
        seen = 3 * size
        gain = np.linalg.solve(joint[:seen, :seen] + 0.3 * np.eye(seen), joint[:seen, seen:]).T
        means.append(gain @ x[1:].flatten().numpy())
        variances.append(np.diag(joint[seen:, seen:] - gain @ joint[:seen, seen:]))
    prediction = posterior.transition(z[:, :size], z[:, size:])
    np.testing.assert_allclose(prediction.mean.flatten(), np.mean(means, 0), atol=1e-5)
    np.testing.assert_allclose(
        prediction.variance.flatten(), np.mean(variances, 0) + np.var(means, 0), atol=1e-5
    )
    torch.testing.assert_close(posterior(z[:, :size], z[:, size:]), prediction.mean)


@quick
@given(
    small,
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.integers(0, 2**12),
)
@example(3, [3, 3, 3], True, True, False, 5)
@example(2, [1], False, False, False, 0)
@example(2, [1], True, True, True, 0)
@pytest.mark.slow
def test_all_runs_with_as_many_particles_and_inducing_points_as_states(
    size, lengths, sparse, blocks, full, mask
):
    rows = sum(lengths)
    y, u = randn(rows, size), randn(rows + 2 * len(lengths), 1, seed=1)
    missing = (
        torch.tensor([mask >> (i % 12) & 1 for i in range(rows * size)]).view(rows, size).bool()
    )
    missing[0, 0] = False
    ys = list(y.masked_fill(missing, torch.nan).split(lengths))
    longer = u.split([n + 2 for n in lengths])
    us = [part[:-2] for part in longer]
    model = tg.GPSSM(
        size,
        1,
        likelihood=tg.GaussianLikelihood(output_dim=size, full_noise=full),
        full_process_noise=full,
        inducing_points=size if sparse else None,
    )
    sampler = tg.BlockPGAS(size, size, inducing_points=size) if blocks else tg.PGAS(size)
    posterior = tg.fit(
        model, ys, us, sampler=sampler, num_iterations=3, num_samples=size, progress=False
    )
    result = posterior.filter(ys, us, num_particles=size)
    forecast = posterior.forecast(ys, list(longer), steps=2, num_samples=size, num_particles=size)
    assert posterior.trajectories.shape == (size, rows, size)
    for prediction, count in ((result.one_step, rows), (forecast, 2 * len(lengths))):
        assert prediction.mean.shape == prediction.interval()[0].shape == (count, size)
        assert (
            prediction.log_prob(prediction.mean).isfinite().all()
            and (prediction.variance > 0).all()
        )


@pytest.mark.slow
@quick
@given(st.integers(-6, 6), st.integers(-6, 6), st.booleans())
@example(6, -6, True)
@example(-6, 6, False)
def test_units_do_not_change_what_a_sweep_starts_from(y_power, u_power, sparse):
    def start(y_unit, u_unit):
        y, u = randn(2, 30, 1).cumsum(1)
        model = tg.GPSSM(1, 1, inducing_points=8 if sparse else None)
        learner = tg.PSAEM(model, y_unit * y, u_unit * u, initial_trajectory=y_unit * y)
        moved = tg.PGAS(4)(model, learner.trajectory, y_unit * y, u_unit * u, generator=generator())
        return moved / y_unit

    torch.testing.assert_close(
        start(10.0**y_power, 10.0**u_power), start(1, 1), rtol=1e-5, atol=1e-5
    )


def test_the_reference_itself_agrees_with_a_joint_density():
    covariance, residuals = np.array([[2.0, 1.0], [1.0, 2.0]]), np.array([[1.0], [-1.0]])
    expected = -np.log(2 * np.pi) - np.log(8) / 2 - 0.5
    assert sequential_log_prob(covariance, residuals, np.eye(1)) == pytest.approx(expected)
