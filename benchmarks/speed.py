"""Speed, as ratios taken within one run. `particles` and `smcx` are compared where installed."""

import copy
import dataclasses
import importlib.util
import os
import tempfile
from functools import partial

import rivals
import torch
from common import Bench, parser, rmse
from mixing import mixing, tuned_problem
from textbook import textbook_sweep
from torch.utils._python_dispatch import TorchDispatchMode

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.linalg import piece_size
from torchgpssm.model import sparse
from torchgpssm.model.normal import Normal
from torchgpssm.model.regression import Regression
from torchgpssm.record import join
from torchgpssm.samplers.blocks import MarkovModel
from torchgpssm.samplers.filters import particle_filter


def sweep(sampler, problem):
    return partial(sampler, *problem, generator=torch.Generator(problem[1].device).manual_seed(0))


def samplers(bench: Bench) -> None:
    """T = 200, N = 20. The textbook sampler is the same Markov kernel as PGAS, so mixes like it."""
    exact, blocks = tuned_problem(200, None, bench.device), tuned_problem(200, 96, bench.device)
    generator = torch.Generator(bench.device).manual_seed(0)
    textbook, marginal, block = bench.race(
        partial(textbook_sweep, *exact, 20, generator),
        sweep(tg.PGAS(), exact),
        sweep(tg.BlockPGAS(), blocks),
        rounds=3,
    )
    slow = mixing(bench, tg.PGAS(), exact, 100)["ess_a_sweep"]
    quick = mixing(bench, tg.BlockPGAS(), blocks, 100)["ess_a_sweep"]
    bench.add(what="textbook sweep", seconds=textbook, ess_a_sweep=slow)
    bench.add(
        what="PGAS: times faster than the textbook", seconds=marginal, ratio=textbook / marginal
    )
    ratio = (quick / block) / (slow / textbook)
    bench.add(
        what="BlockPGAS: times its effective samples a second",
        seconds=block,
        ess_a_sweep=quick,
        ratio=ratio,
    )


@torch.no_grad()
def floor(bench: Bench) -> None:
    """A sweep at T = 10,000 against its N·T·M kernel values and their whitening alone."""
    problem = model, x, _, u = tuned_problem(10_000, 96, bench.device)
    sweep(tg.BlockPGAS(), problem)()
    basis, z = model._prior().basis, join(x, u).repeat(20, 1)

    def features(size: int) -> None:
        for piece in z.split(size):
            basis.features(piece)

    sizes = [piece_size(96, x) // share for share in (1, 2, 4)]
    whole, *least = bench.race(
        sweep(tg.BlockPGAS(), problem), *(partial(features, n) for n in sizes)
    )
    bench.add(
        what="BlockPGAS at T = 10,000: times its floor", seconds=whole, ratio=whole / min(least)
    )


@torch.no_grad()
def libraries(bench: Bench) -> None:
    """T = 1000. Our sweep includes its GP. The filter is timed with f known, and with a GP."""
    if not importlib.util.find_spec("particles"):
        print("Install particles to compare with it.")
        return
    problem = model, _, y, u = tuned_problem(1000, 30, bench.device)
    arrays = [part[:, 0].cpu().numpy() for part in problem[1:]]
    ours, theirs = bench.race(sweep(tg.BlockPGAS(), problem), rivals.particles_sweep(*arrays, 20))
    bench.add(what="sweep: times faster than particles", seconds=ours, ratio=theirs / ours)

    truth, noise = systems.nonlinear().transition, model.process_noise
    known = MarkovModel(
        model.initial(), lambda z: Normal(truth(z[:, :1], z[:, 1:]), noise), model.likelihood
    )
    posterior = tg.smooth(model, y, u, initial_trajectory=problem[1], burn_in=0, num_samples=5)
    generator = torch.Generator(bench.device).manual_seed(0)
    for count in (20, 100, 1000, 10_000):
        works = {
            "particles": rivals.particles_filter(*arrays[1:], count),
            "ours, f known": partial(
                particle_filter, known, model._record(y, u), None, count, generator
            ),
            "ours, with the GP": partial(posterior.filter, y, u, num_particles=count),
        }
        if importlib.util.find_spec("smcx"):
            works["smcx, compiled"] = rivals.smcx_filter(*arrays[1:], count)
        times = dict(zip(works, bench.race(*works.values(), rounds=3), strict=True))
        for name, seconds in times.items():
            ratio = times["particles"] / seconds
            bench.add(
                what=f"filter, N = {count}, {name}: times faster than particles",
                seconds=seconds,
                ratio=ratio,
            )


def late_iteration(bench: Bench) -> None:
    """On the kink. `paper.py` times whole fits, beside their accuracy."""
    data, kink = systems.kink().simulate(600), tg.GPSSM(1, inducing_points=30).to(bench.device)
    learners = [tg.PSAEM(copy.deepcopy(kink), data.y, burn_in=20) for _ in range(2)]
    for learner, steps in zip(learners, (50, 1000), strict=True):
        for _ in range(steps):
            learner.step()
    early, late = bench.race(
        *(lambda one=one: [one.step() for _ in range(10)] for one in learners), rounds=3
    )
    bench.add(
        what="iteration 1000: times the cost of iteration 50", seconds=late / 10, ratio=late / early
    )


class _Count(TorchDispatchMode):
    launched = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.launched += not op.is_view
        return op(*args, **(kwargs or {}))


def operations(bench: Bench) -> None:
    """Operations in one sweep, views aside, on the meta device, which chunks like a GPU."""
    for sampler, inducing, lengths in (
        (tg.BlockPGAS(), 96, (200, 50_000)),
        (tg.PGAS(), None, (100,)),
    ):
        for rows in lengths:
            model, *data = tuned_problem(rows, inducing, torch.device("cpu"))
            model._place_inducing(data[0], model._record(*data[1:]))
            with _Count() as count:
                sampler(model.to("meta"), *(part.to("meta") for part in data))
            bench.add(
                what=f"operations in a {type(sampler).__name__} sweep, T = {rows}",
                count=count.launched,
            )


@torch.no_grad()
def single_precision(bench: Bench) -> None:
    """float32 against float64, up to the largest signal-to-noise ratio that the library accepts."""
    problem = model, x, y, u = tuned_problem(10_000, 96, bench.device)
    sweep(tg.BlockPGAS(), problem)()
    rounded = copy.deepcopy(model).float()
    double, single = bench.race(
        sweep(tg.BlockPGAS(), problem), sweep(tg.BlockPGAS(), (rounded, x, y, u))
    )
    bench.add(what="float32 sweep: times faster", seconds=single, ratio=double / single)
    for ratio in (40, 0.99 * sparse.FLOAT32_SIGNAL_TO_NOISE):
        noise = model.process_noise = rounded.process_noise = 400 / ratio
        data = dataclasses.replace(systems.nonlinear(), process_noise=noise).simulate(2000)
        values = [m.log_prob(*data).double() for m in (model, rounded)]
        steps = [
            m._prior()
            .condition(*m._record(*data[1:]).pairs(data.x[None].to(m._like)))
            .predict(join(x, u)[None].to(m._like))
            .mean
            for m in (model, rounded)
        ]
        bench.add(
            what=f"float32 error at signal / noise = {ratio:.0f}",
            nats_a_row=(values[0] - values[1]).abs() / 2000,
            f_in_noise_sd=rmse(*steps) / noise**0.5,
        )


def compiled(bench: Bench) -> None:
    """What `torch.compile` on the GP step would give a fit of 200 iterations, start-up included."""
    plain, start_up = Regression._moments, 0.0
    for rows in (1000, 20_000):
        model, x, y, u = tuned_problem(rows, 96, bench.device)
        learner = tg.PSAEM(model, y, u, initial_trajectory=x, burn_in=200)
        fused = torch.compile(plain)

        def steps(moments, learner=learner) -> None:
            Regression._moments = moments
            try:
                learner.step(), learner.step()
            finally:
                Regression._moments = plain

        first = bench.time(partial(steps, fused))[0]
        # Only the first length meets an empty compiler cache, as a user's fit would.
        start_up = max(start_up, first)
        before, after = bench.race(partial(steps, plain), partial(steps, fused), rounds=3)
        ratio = 100 * before / (start_up + 99 * after)
        bench.add(
            what=f"compiled fit, T = {rows}: times faster",
            seconds=start_up,
            ratio=ratio,
            steady_ratio=before / after,
        )


SECTIONS = {
    run.__name__: run
    for run in (samplers, floor, libraries, late_iteration, operations, single_precision, compiled)
}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=None)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = arguments.parse_args()
    results = Bench("speed", options)
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty_cache
        for section in options.only:
            SECTIONS[section](results)
    results.table("what")
