"""The speed of control and of rolling forecasts, and how far responses and advice hold."""

import json
import time
import warnings
from argparse import SUPPRESS

import numpy as np
import torch
from common import Bench, add_beside, in_new_process, parser
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm import systems

DT = 0.2


def pendulum_posterior(bench: Bench) -> tuple[tg.Posterior, torch.Tensor, torch.Tensor]:
    """As in the control notebook; and one of its experiments."""
    rng = np.random.default_rng(0)
    u, y, angle, speed = rng.uniform(-2.5, 2.5, (8, 10)).repeat(4, 1), np.empty((8, 40)), 0.0, 0.0
    for t in range(40):
        y[:, t] = angle + 0.02 * rng.standard_normal(8)
        speed += DT * (u[:, t] - 3 * np.sin(angle) - 0.5 * speed) + 0.02 * rng.standard_normal(8)
        angle += DT * speed

    def kinematics(z):
        return torch.stack([z[:, 0] + DT * z[:, 1], z[:, 1]], dim=-1)

    model = bench.prepared(tg.GPSSM(2, 1, mean=kinematics, inducing_points=40))
    posterior = tg.fit(model, list(y), list(u), num_iterations=20, num_samples=20, progress=False)
    return posterior, torch.tensor(y[0]), torch.tensor(u[0])


def seconds_a_control_step(bench: Bench) -> float:
    """A measurement, then 12 steps of Adam on a plan of 8 inputs under 16 paths."""
    (posterior, y, u), state, times = pendulum_posterior(bench), None, []
    for t in range(12):
        started = time.perf_counter()
        plan = torch.zeros(8, 1, dtype=torch.float64, requires_grad=True)
        result = posterior.filter(y[t : t + 1], u[t : t + 1], state=state, method="gaussian")
        optimiser, state = torch.optim.Adam([plan], lr=0.2), result.state
        for _ in range(12):
            optimiser.zero_grad()
            if hasattr(posterior, "simulate"):
                paths = posterior.simulate(3 * plan.tanh(), state=state, num_samples=16)
            else:
                paths = posterior.rollout(result.states.mean[-1], 3 * plan.tanh(), num_samples=16)
            (paths[..., 0] - 0.8).square().mean().backward()
            optimiser.step()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def seconds_an_origin(posterior: tg.Posterior, y, u, first: int) -> float:
    """Ten steps ahead from each of 500 rows. A checkout with no `state=` is timed on 5 of them."""
    started, state = time.perf_counter(), posterior.filter(y[:first], u[:first]).state
    if not hasattr(posterior, "simulate"):
        started = time.perf_counter()
        for t in range(first + 50, first + 500, 100):
            posterior.forecast(y[:t], u[: t + 10], 10)
        return (time.perf_counter() - started) / 5
    for t in range(first, first + 500):
        posterior.forecast(None, u[t : t + 10], state=state)
        state = posterior.filter(y[t : t + 1], u[t : t + 1], state=state).state
    return (time.perf_counter() - started) / 500


def speeds(bench: Bench) -> dict[str, float]:
    _, y, u = systems.linear().simulate(1010)
    model = bench.prepared(tg.GPSSM(1, 1, inducing_points=30))
    posteriors = {
        "fit": tg.fit(model, y[:500], u[:500], num_iterations=20, progress=False),
        "identify": tg.identify(y[:500], u[:500], progress=False),
    }
    found = {f"rolling, {name}": seconds_an_origin(p, y, u, 500) for name, p in posteriors.items()}
    return found | {"control step": seconds_a_control_step(bench)}


def responses(bench: Bench, seed: int) -> None:
    """A random plant with two inputs, two outputs and dead times; 600 rows, and 300 to validate."""
    rng = np.random.default_rng(seed)
    poles = rng.uniform(0.5, 0.9, (2, 2))
    gains = rng.uniform(0.5, 2, (2, 2)) * rng.choice([-1, 1], (2, 2))
    delays, u = rng.integers(0, 7, 2), rng.uniform(-1, 1, (300, 2)).repeat(3, 0)

    def parts(u: np.ndarray) -> np.ndarray:
        each = [
            lfilter(
                [0] * (1 + delays[i]) + [gains[p, i] * (1 - poles[p, i])],
                [1, -poles[p, i]],
                u[:, i],
            )
            for p, i in np.ndindex(2, 2)
        ]
        return np.stack(each, 1).reshape(-1, 2, 2)

    y, w = parts(u).sum(-1) + 0.03 * rng.standard_normal((900, 2)), np.geomspace(0.02, 1, 8)
    posterior = tg.identify(y[:600], u[:600], seed=seed, progress=False)
    turns = np.exp(1j * w)[:, None, None]
    linear = posterior.linear_model()
    response = posterior.step_response(steps=50)
    steps = parts(np.ones((50, 2))).reshape(50, 4)
    truth = gains * (1 - poles) / (turns - poles) / turns**delays
    draws = linear.frequency_response(w).numpy()
    (low, high), sizes = (
        (edge.numpy() for edge in response.interval()),
        np.quantile(np.abs(draws), [0.025, 0.975], axis=0),
    )
    bench.add(
        case="responses",
        seed=seed,
        states=len(linear.A) - sum(posterior.model.input_delays),
        gain_error=np.abs(linear.gain.numpy() / gains - 1).max(),
        step_error=(np.abs(response.mean.numpy() - steps) / np.abs(gains.ravel())).max(),
        frequency_error=np.abs(draws.mean(0) / truth - 1).max(),
        step_coverage=((low <= steps + 1e-9) & (steps - 1e-9 <= high)).mean(),
        step_width=np.mean(high - low)
        / 3.92
        / np.sqrt(np.mean((response.mean.numpy() - steps) ** 2)),
        frequency_coverage=((sizes[0] <= np.abs(truth)) & (np.abs(truth) <= sizes[1])).mean(),
        validate_alarm=float(bool(posterior.validate(y[600:], u[600:]).advice)),
        summary_alarm=float(bool(posterior.summary().warnings)),
    )


def advice(bench: Bench, seed: int) -> None:
    """False alarms of `fit` on systems that its model can describe."""
    cases = {"linear": (systems.linear(), 1), "kink": (systems.kink(), 0)}
    for name, (system, inputs) in cases.items():
        (_, *train), (_, *test) = system.simulate(300, seed), system.simulate(300, 1000 + seed)
        posterior = tg.fit(
            bench.prepared(tg.GPSSM(1, inputs, inducing_points=30)),
            *train,
            seed=seed,
            progress=False,
        )
        bench.add(
            case=f"advice, {name}",
            seed=seed,
            validate_alarm=float(bool(posterior.validate(*test).advice)),
            summary_alarm=float(bool(posterior.summary().warnings)),
            r_hat=max(posterior.summary().r_hat.values()),
        )


def main() -> None:
    arguments = parser(__doc__, seeds=10)
    arguments.add_argument(
        "--only",
        nargs="+",
        choices=("speed", "responses", "advice"),
        default=("speed", "responses", "advice"),
    )
    arguments.add_argument("--one", action="store_true", help=SUPPRESS)
    add_beside(arguments)
    options = arguments.parse_args()
    bench = Bench("decisions", options)
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    if options.one:
        print(json.dumps(speeds(bench)))
        return
    if "speed" in options.only:
        other = (
            in_new_process(options, [__file__, "--one"], options.beside) if options.beside else {}
        )
        for name, seconds in speeds(bench).items():
            bench.add(case=name, seconds=seconds, **({"beside": other[name]} if other else {}))
    for case in (case for case in (responses, advice) if case.__name__ in options.only):
        for seed in range(options.seeds):
            case(bench, seed)
    bench.table("case")


if __name__ == "__main__":
    main()
