"""The integrator, against SciPy's Radau and closed forms, on both back ends."""

import numpy as np
import pytest
import torch
from scipy import integrate, linalg

import torchgpssm as tg
from torchgpssm.compiled import step_control
from torchgpssm.direct.batched import Examples
from torchgpssm.physics.integrator import STRICT, Integration, Integrator
from torchgpssm.physics.steps import Field

BACKENDS = pytest.mark.parametrize("backend", ["compiled", "torch"])


def tensor(values):
    return torch.tensor(np.array(values, float))


def solved(slopes, x, spans, backend, u=None, rates=None, rules=STRICT):
    """Each row's result, for a u (rows + 1,) that ramps; and the run."""
    x, u = tensor(np.atleast_2d(x)), np.zeros(len(spans) + 1) if u is None else u
    rows, theta = tensor(np.c_[u[:-1], u[1:], spans]), torch.zeros(len(x), 1).double()
    field = Field(lambda x, u, _: slopes(x, u), lambda x, u, _: 0 * x + tensor(rates))
    examples = Examples.near(x[0], rows, theta[0]) if backend == "compiled" else None
    run = Integration(Integrator(field, True, examples), rules, 0 * x[0])
    found = []
    for row in rows:
        found.append(run.advance(x, row.expand(len(x), -1), theta, rates is not None))
        x = found[-1].x
    assert (run.integrator.method(rules, rates is not None) is None) == (backend == "torch")
    return found, run


def radau(slopes, x, spans, u):
    states = [np.array(x, float)]
    for t, span in enumerate(spans):

        def f(now, x, t=t, span=span):
            return slopes(tensor([x]), tensor([[u[t] + (u[t + 1] - u[t]) * now / span]]))[0].numpy()

        run = integrate.solve_ivp(f, (0, span), states[-1], "Radau", rtol=1e-8, atol=1e-13)
        states.append(run.y[:, -1])
    return np.array(states[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "backend"), [*((seed, "compiled") for seed in range(8)), (8, "torch"), (9, "torch")]
)
@pytest.mark.slow_in_torch
def test_random_models_are_solved_as_radau_solves_them(seed, backend):
    rng = np.random.default_rng(seed)
    rates, coupling = (
        tensor(10 ** rng.uniform(-1, 5 * (seed % 2), 3)),
        tensor(rng.normal(size=(3, 3))),
    )

    def slopes(x, u):
        return rates * (u + 2 * (x @ coupling).tanh() - x - 0.1 * x**3)

    spans, u, x = 10 ** rng.uniform(-2, 0.7, 4), 10 * rng.normal(size=5), 5 * rng.normal(size=3)
    found, run = solved(slopes, x, spans, backend, u)
    ours = np.array([own.x[0] for own in found])
    np.testing.assert_allclose(ours, radau(slopes, x, spans, u), rtol=2e-5, atol=2e-5)
    assert run.control[step_control.HARDEST] < 1000, "explicit steps alone would be 100,000"


def robertson(x, u):
    a, b, c = x.unbind(-1)
    return torch.stack(
        [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b], -1
    )


@pytest.mark.slow
def test_both_back_ends_take_the_same_few_steps_through_robertsons_reactions():
    spans = [0.4, 40.0, 4e3, 4e5]
    runs = [solved(robertson, [1, 0, 0], spans, backend) for backend in ("compiled", "torch")]
    ours, other = (np.array([own.x[0] for own in found]) for found, _ in runs)
    np.testing.assert_allclose(ours, radau(robertson, [1, 0, 0], spans, np.zeros(5)), rtol=1e-5)
    np.testing.assert_allclose(ours, other, rtol=1e-8)
    assert runs[0][1].control[step_control.HARDEST] < 200


@BACKENDS
@pytest.mark.parametrize(("fast", "span"), [(3.0, 0.3), (3.0, 1e4), (1e7, 0.3)])
def test_a_linear_models_noise_is_exact_even_at_rest_and_over_a_gap(backend, fast, span):
    A, rates = np.array([[0, 1, 0], [-4, -0.6, 1], [0, 0, -fast]]), [0.0, 0.05, 2.0]
    moved = solved(lambda x, u: x @ tensor(A.T), [0, 0, 0], [span], backend, rates=rates)[0][0]
    slope, steady = linalg.expm(span * A), linalg.solve_continuous_lyapunov(A, -np.diag(rates))
    noise = steady - slope @ steady @ slope.T
    np.testing.assert_allclose(moved.slope[0], slope, atol=1e-4)
    sizes = np.outer(*[noise.diagonal() ** 0.5] * 2)
    np.testing.assert_allclose(moved.noise[0].numpy() / sizes, noise / sizes, atol=2e-3)


@BACKENDS
def test_a_tank_runs_empty_fills_another_and_fills_again(backend):
    def tanks(x, u):
        outflow = x[:, :1].sqrt()
        return torch.cat([u - outflow, outflow], 1)

    u = np.array([0, 0, 0, 0, 3.0])
    found, run = solved(tanks, [1, 0], [1.5, 1.5, 1.5, 1.0], backend, u)
    levels = np.array([own.x[0] for own in found])
    np.testing.assert_allclose(levels[:3], [[1 / 16, 15 / 16], [0, 1], [0, 1]], atol=1e-5)
    np.testing.assert_allclose(levels[3], [1.0, 1.5], atol=1e-4)
    run.require_success("")


def test_a_long_chain_may_start_empty():
    A = np.eye(9, k=-1) - np.eye(9)
    found = solved(lambda x, u: x @ tensor(A.T), np.eye(9)[0], [0.5], "compiled")[0]
    np.testing.assert_allclose(found[0].x[0], linalg.expm(0.5 * A)[:, 0], rtol=1e-4)


def test_dry_friction_sticks():
    rules = STRICT._replace(roughest=1 / 256)
    found, run = solved(lambda x, u: 0.3 - x.sign(), [1.0], [1.0] * 3, "compiled", rules=rules)
    assert [float(own.x) for own in found] == pytest.approx([0.3, 0, 0], abs=0.005)
    assert run.control[step_control.ROUGH]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slopes", "span", "cause", "backend"),
    [
        (lambda x, u: x**2, 3.0, "without bound", "compiled"),
        (lambda x, u: x**2, 3.0, "without bound", "torch"),
        (lambda x, u: x - 0.1, 1e3, "without bound", "compiled"),
        (lambda x, u: -1 - (2 - x).sqrt() * (x - 0.1) - x.sqrt(), 3.0, "domain", "compiled"),
        (lambda x, u: (0.5 - x).sqrt(), 3.0, "domain", "torch"),
        (lambda x, u: (x - 0.1).flip(1) * tensor([1, -1]), 1e7, "substeps", "compiled"),
    ],
)
def test_a_failure_is_named_by_its_cause(slopes, span, cause, backend):
    found, run = solved(slopes, [[1.0, 1.0], [0.1, 0.1]], [span], backend)
    assert found[0].x[0].isnan().all()
    assert cause == "domain" or found[0].x[1].isfinite().all(), "the other lane goes on"
    with pytest.raises((tg.NumericalError, ValueError), match=cause):
        run.require_success("It stops")
