"""The speed of control and of rolling forecasts, and how far responses and advice hold."""

import json
import time
import warnings
from argparse import SUPPRESS
from functools import partial

import numpy as np
import torch
from common import Bench, add_beside, in_new_process, parser
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm import systems

DT, HORIZON, LIMIT, PRICE = 0.2, 8, 3.0, 0.02


def pendulum(angle, speed, torque, rng: np.random.Generator) -> tuple:
    push = 0.02 * rng.standard_normal(np.shape(torque))
    speed = speed + DT * (torque - 3 * np.sin(angle) - 0.5 * speed) + push
    return angle + DT * speed, speed


def pendulum_posterior(bench: Bench) -> tg.Posterior:
    """As in the control notebook."""
    rng = np.random.default_rng(0)
    u, y, angle, speed = rng.uniform(-2.5, 2.5, (8, 10)).repeat(4, 1), np.empty((8, 40)), 0.0, 0.0
    for t in range(40):
        y[:, t] = angle + 0.02 * rng.standard_normal(8)
        angle, speed = pendulum(angle, speed, u[:, t], rng)

    def kinematics(z):
        return torch.stack([z[:, 0] + DT * z[:, 1], z[:, 1]], dim=-1)

    model = bench.prepared(tg.GPSSM(2, 1, mean=kinematics, inducing_points=40))
    return tg.fit(model, list(y), list(u), num_samples=20, progress=False)


class ThroughSimulate:
    """A measurement, then 12 steps of Adam on the plan under 16 paths."""

    def __init__(self, posterior: tg.Posterior) -> None:
        self.posterior, self.state = posterior, None
        self.plan = torch.zeros(HORIZON, 1, dtype=torch.float64)

    def __call__(self, y: float, u: float, target: float) -> float:
        self.state = self.posterior.filter([[y]], [[u]], state=self.state, method="gaussian").state
        optimiser = torch.optim.Adam([self.plan.requires_grad_()], lr=0.08)
        for _ in range(12):
            optimiser.zero_grad()
            torques = LIMIT * self.plan.tanh()
            angles = self.posterior.simulate(torques, state=self.state, num_samples=16)
            changes = torques.diff(dim=0, prepend=torques.new_tensor([[u]]))
            ((angles - target).square().mean() + PRICE * changes.square().mean()).backward()
            optimiser.step()
        first, self.plan = self.plan[0].item(), torch.cat([self.plan[1:], self.plan[-1:]]).detach()
        return LIMIT * np.tanh(first)


class ThroughExport:
    """The observer, then IPOPT on the plan, from the last one."""

    def __init__(self, posterior: tg.Posterior) -> None:
        import casadi

        self.model, self.plan = posterior.to_casadi(), np.zeros(HORIZON)
        self.x, self.P = self.model.start()
        plan, given = casadi.SX.sym("plan", HORIZON), casadi.SX.sym("given", len(self.x) + 2)
        x, cost = given[2:], PRICE * casadi.sumsqr(casadi.diff(casadi.vertcat(given[0], plan)))
        for torque in casadi.vertsplit(plan):
            cost += (self.model.output(x, torque) - given[1]) ** 2
            x = self.model.step(x, torque)
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-4}}
        self.solver = casadi.nlpsol("plan", "ipopt", {"x": plan, "p": given, "f": cost}, options)

    def __call__(self, y: float, u: float, target: float) -> float:
        self.x, self.P = self.model.observe(self.x, self.P, y, u)
        given = np.append([u, target], self.x.full())
        plan = self.solver(x0=self.plan, p=given, lbx=-LIMIT, ubx=LIMIT)["x"].full()[:, 0]
        self.plan = np.append(plan[1:], plan[-1])
        return plan[0]


def control(bench: Bench) -> None:
    """Both steer the same noisy pendulum in turn. Their cost is that of its true angle."""
    posterior = pendulum_posterior(bench)
    for seed in range(bench.options.seeds):
        for kind in (ThroughSimulate, ThroughExport):
            rng, controller, times, cost = np.random.default_rng(seed), kind(posterior), [], 0.0
            angle = speed = torque = 0.0
            for target in [0.8] * 30 + [-0.5] * 30:
                y = angle + 0.02 * rng.standard_normal()
                seconds, following = bench.time(partial(controller, y, torque, target))
                angle, speed = pendulum(angle, speed, torque, rng)
                cost += ((angle - target) ** 2 + PRICE * (following - torque) ** 2) / 60
                torque, times = following, [*times, seconds]
            bench.add(case=kind.__name__, seed=seed, seconds=float(np.median(times)), cost=cost)


def seconds_an_origin(posterior: tg.Posterior, y, u, first: int) -> float:
    """Ten steps ahead from each of 500 rows."""
    started, state = time.perf_counter(), posterior.filter(y[:first], u[:first]).state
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
    return {f"rolling, {name}": seconds_an_origin(p, y, u, 500) for name, p in posteriors.items()}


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
    arguments = parser(__doc__, seeds=10, cpu_only=True)
    arguments.add_argument(
        "--only",
        nargs="+",
        choices=("speed", "control", "responses", "advice"),
        default=("speed", "control", "responses", "advice"),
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
    if "control" in options.only:
        control(bench)
    for case in (case for case in (responses, advice) if case.__name__ in options.only):
        for seed in range(options.seeds):
            case(bench, seed)
    bench.table("case")


if __name__ == "__main__":
    main()
