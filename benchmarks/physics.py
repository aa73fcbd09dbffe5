"""Physical models: the coverage of their intervals, poor starts, cost, and the cascaded tanks."""

import importlib.util
import json
import warnings
from argparse import SUPPRESS
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import datasets
import numpy as np
import torch
from common import Bench, add_beside, coverage, in_new_process, parser, peak_memory, rmse
from designs import DESIGNS, Design
from mechanisms import MECHANISMS, Mechanism
from physics_jobs import JOBS, JOBS_OF_DESIGNS, JOBS_ON_DATA, tank_terms, tanks_model
from scipy import integrate, linalg, optimize

import torchgpssm as tg

KINDS = MECHANISMS | DESIGNS


def fitted(bench: Bench, system: Mechanism | Design, y, u, starts, seed: int = 0) -> tg.Posterior:
    model, u = bench.prepared(system.model(starts)), u if u.size else None
    return tg.fit(model, y, u, time=system.time, seed=seed, progress=False)


def intervals(bench: Bench) -> None:
    """Each record is fitted from a poor start. A start at the truth shows its best optimum."""
    for name in bench.options.kinds:
        system = KINDS[name]
        for seed in range(bench.options.seeds):
            y, u = system.simulate(seed)
            starts = system.starts(np.random.default_rng(1000 + seed))
            seconds, posterior = bench.time(partial(fitted, bench, system, y, u, starts, seed))
            found, best = (
                posterior.estimates,
                fitted(bench, system, y, u, system.starts(None)).estimates,
            )
            derived = {key: found.of(own) for key, own in getattr(system, "derived", {}).items()}
            ends = {key: {**found, **derived}[key].interval() for key in system.truth}
            held = [low <= system.truth[key] <= high for key, (low, high) in ends.items()]
            reached = found.log_likelihood > best.log_likelihood - 0.1
            row = {
                "held": np.mean(held),
                "reached": 1.0 * reached,
                "warned": 1.0 * bool(found.warnings),
            }
            bench.add(what=name, seed=seed, **row, intervals=1.0 * len(held), seconds=seconds)
    rows = [row for row in bench.rows if "held" in row]
    held = np.average([row["held"] for row in rows], weights=[row["intervals"] for row in rows])
    bench.add(what="all", held=held, reached=np.mean([row["reached"] for row in rows]))


def scipy_simulation_fit(system: Mechanism, y, u, starts) -> np.ndarray:
    """`least_squares` on the logs, with `solve_ivp` started anew wherever u steps."""
    free = [i for i, name in enumerate(system.first) if name not in system.known_states]
    first, count = np.array([*system.first.values()]), len(system.truth)
    edges = [0, *np.flatnonzero(np.diff(u, axis=0).any(1)) + 1, len(y) - 1]

    def errors(point):
        p, x = SimpleNamespace(**dict(zip(system.truth, np.exp(point), strict=False))), first.copy()
        x[free] = point[count:]
        states = [x[:, None]]
        for a, b in pairwise(edges):
            run = integrate.solve_ivp(
                lambda t, x, a=a: system.slopes(x, u[a], p, np),
                system.time[[a, b]],
                states[-1][:, -1],
                "DOP853",
                system.time[a + 1 : b + 1],
                rtol=1e-8,
                atol=1e-10,
            )
            states.append(run.y)
        return (np.transpose(system.seen(np.hstack(states), p, np)) - y).ravel() / system.noise

    start = np.append(np.log([starts[name] for name in system.truth]), first[free])
    return np.exp(optimize.least_squares(errors, start, diff_step=1e-5).x[:count])


def scipy_kalman_fit(system: Mechanism, y, u, starts) -> np.ndarray:
    """BFGS on the exact likelihood of the linear house."""
    h, eye = system.time[1], np.eye(2)

    def loss(point):
        p = SimpleNamespace(**dict(zip(system.truth, np.exp(point[:4]), strict=True)))
        slopes = np.array(system.slopes(np.eye(4)[:2], np.eye(4)[2:], p, np))
        ramp = np.block([[slopes, 0 * eye], [np.zeros((2, 4)), eye / h], [np.zeros((2, 6))]])
        A, B, ahead = np.hsplit(linalg.expm(h * ramp)[:2], 3)
        both = np.block(
            [[-slopes[:, :2], np.diag([np.exp(point[4]), 0])], [0 * eye, slopes[:, :2].T]]
        )
        Q, R = A @ linalg.expm(h * both)[:2, 2:], np.exp(point[5])
        x, P, total = point[6:], 0 * eye, 0.0
        for value, push in zip(
            y[:, 0], u @ B.T + np.diff(u, axis=0, append=u[-1:]) @ ahead.T, strict=True
        ):
            error, variance = value - x[1], P[1, 1] + R
            total += error**2 / variance + np.log(variance)
            gain = P[1] / variance
            x, P = A @ (x + gain * error) + push, A @ (P - np.outer(gain, P[1])) @ A.T + Q
        return total / 2

    start = [*np.log([*starts.values(), 0.01 * y.var()]), *system.first.values()]
    return np.exp(optimize.minimize(loss, start, method="BFGS").x[:4])


def casadi_fit(system: Mechanism, y, u, starts) -> np.ndarray:
    """Single shooting with two Runge-Kutta substeps a row, by IPOPT, with its graph's making."""
    import casadi

    size, count = len(system.first), len(system.truth)
    x, push, logs = (casadi.SX.sym(name, n) for name, n in (("x", size), ("u", 1), ("p", count)))
    p = SimpleNamespace(**dict(zip(system.truth, casadi.vertsplit(casadi.exp(logs)), strict=True)))
    problem = {
        "x": x,
        "u": push,
        "p": logs,
        "ode": casadi.vertcat(*system.slopes(x, push, p, casadi)),
    }
    options = {"number_of_finite_elements": 2, "simplify": True}
    step = casadi.integrator("step", "rk", problem, 0, system.time[1], options)
    step = casadi.Function("step", [x, push, logs], [step(x0=x, u=push, p=logs)["xf"]])
    point = casadi.MX.sym("point", count + size)
    states = step.mapaccum(len(y) - 1)(point[count:], u[:-1].T, point[:count])
    loss = casadi.sumsqr(casadi.horzcat(point[count], states[0, :]) - y.T)
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    start = [*np.log([starts[name] for name in system.truth]), *system.first.values()]
    found = casadi.nlpsol("fit", "ipopt", {"x": point, "f": loss}, quiet)(x0=start)
    return np.exp(np.ravel(found["x"])[:count])


def speed(bench: Bench) -> None:
    """From starts 20% off, where the others' single descent also finds the optimum."""
    rivals = [(name, "SciPy", scipy_simulation_fit) for name in list(MECHANISMS)[:3]]
    rivals += [("house, in seconds", "SciPy", scipy_kalman_fit)]
    rivals += [("drug, 11 uneven rows", "SciPy", scipy_simulation_fit)]
    rivals += [("pendulum", "CasADi", casadi_fit)] * bool(importlib.util.find_spec("casadi"))
    for name, who, rival in rivals:
        system = MECHANISMS[name]
        given = (system, *system.simulate(0), {k: 1.2 * v for k, v in system.starts(None).items()})
        found = fitted(bench, *given).estimates
        pairs = zip(system.truth, rival(*given), strict=True)
        apart = max(abs(value - found[key].value) / found[key].sd for key, value in pairs)
        ours, theirs = bench.race(partial(fitted, bench, *given), partial(rival, *given), rounds=3)
        bench.add(
            what=f"{name}: {who}", seconds=ours, theirs=theirs, ratio=theirs / ours, sds_apart=apart
        )


def cost(bench: Bench) -> None:
    """Each job in a process of its own, for its memory, and in turn with any other checkout."""
    options = bench.options
    for name in options.jobs or [*JOBS, *(JOBS_ON_DATA if options.data else ())]:
        command = [__file__, f"--job={name}", f"--data={options.data}"]
        row = in_new_process(options, command)
        if options.beside and name not in JOBS_OF_DESIGNS:
            theirs = in_new_process(options, command, options.beside)
            row |= {f"beside_{key}": value for key, value in theirs.items()}
            row["times_as_fast"] = theirs["seconds"] / row["seconds"]
        bench.add(what=name, **row)


def one_job(bench: Bench, name: str) -> dict:
    """After a small fit, which loads the compiled loops. A quick job gets its best of three."""
    JOBS["pendulum"]()()
    work = JOBS[name]() if name in JOBS else JOBS_ON_DATA[name](bench.options.data)
    before = peak_memory(bench.device)
    try:
        seconds, posterior = bench.time(work)
    except (ValueError, tg.NumericalError) as refusal:
        return {"seconds": float("nan"), "refused": str(refusal)[:40]}
    return {
        "seconds": min(seconds, *bench.race(work, rounds=2)) if seconds < 15 else seconds,
        "first_seconds": seconds,
        "added_GiB": peak_memory(bench.device) - before,
        "log_likelihood": posterior.estimates.log_likelihood,
    }


def tanks(bench: Bench) -> None:
    if bench.options.data is None:
        print("Give --data for the cascaded tanks.")
        return
    problem = datasets.load("tanks", bench.options.data)
    (y,), (u,), test_y, test_u, known = problem

    def noise():
        return {name: tg.Positive(1e-4) for name in ("upper_level", "lower_level")}

    variants = {
        "equations": {},
        "equations and GP": {"unknown": tank_terms()},
        "equations and process noise": {"process_noise": noise()},
    }
    for name, options in variants.items():
        model = bench.prepared(tanks_model(float(y[0, 0]), **options))
        seconds, posterior = bench.time(partial(tg.fit, model, y, u, time=4.0, progress=False))
        forecast, truth = (
            posterior.forecast(test_y[:known], test_u, time=4.0),
            torch.as_tensor(test_y[known:]),
        )
        trained = posterior.forecast(y[:known], u, time=4.0).mean
        bench.add(
            what=f"tanks: {name}",
            log_evidence=posterior.estimates.log_evidence,
            training_rmse=rmse(trained, torch.as_tensor(y[known:])),
            rmse=rmse(forecast.mean, truth),
            coverage=coverage(forecast, truth),
            seconds=seconds,
        )


SECTIONS = {run.__name__: run for run in (intervals, speed, cost, tanks)}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=25, cpu_only=True)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    arguments.add_argument("--data", type=Path, help="the folder of records")
    arguments.add_argument("--jobs", nargs="+", choices=[*JOBS, *JOBS_ON_DATA])
    arguments.add_argument("--job", help=SUPPRESS)
    add_beside(arguments)
    results = Bench("physics", arguments.parse_args())
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    if results.options.job:
        print(json.dumps(one_job(results, results.options.job)))
    else:
        for section in results.options.only:
            SECTIONS[section](results)
        results.table("what")
