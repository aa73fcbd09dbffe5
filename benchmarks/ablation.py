"""`identify` with each family of candidates, and each rule, switched off in turn.

A record is searched once. A family is then withheld from the pools; what was built on it stays.
"""

import statistics
import warnings
import weakref
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest import mock

import baselines
import numpy as np
import records
from common import Bench, parser

import torchgpssm as tg
from torchgpssm.innovations import starts
from torchgpssm.search import members, pooling, propose, score
from torchgpssm.search.candidates import Search

FAMILIES = (
    *("constant", "linear", "unstable", "short memory", "general", "Hammerstein"),
    *("NARX", "Wiener", "drift", "season"),
)
DEEPENED = weakref.WeakSet()  # nonlinear models that were given further states, and their heirs
WITHHELD = {
    **{name: lambda c, name=name: c.family.startswith(name) for name in FAMILIES},
    "orders above 8": lambda c: c.family == "linear" and c.system.order > 8,
    "added states": lambda c: c in DEEPENED,
    "more than 6 features": lambda c: c.system.units > 6,
}
RULES = {
    "the bar on twice the error": (score, "_TOLERATED", np.inf),
    "a second pool": (pooling, "_WORTH_A_POOL", np.inf),
}
VARIANTS = ("nothing", *WITHHELD, *RULES, "the continuation's variance", "calibration", "delays")


def judged(search, proposal, rng, judge=Search._judge):
    found = judge(search, proposal, rng)
    if found and (proposal.start is starts.with_states or proposal.parent in DEEPENED):
        DEEPENED.add(found)
    return found


class Ablation:
    """Of one record. Members that are picked again are not finished again."""

    def __init__(self, split, seed: int) -> None:
        self.split, self.seed, self.finished, self.known = split, seed, {}, {}
        self.choose, self.finish = pooling.choose, members.refit
        with (
            mock.patch.object(pooling, "choose", wraps=pooling.choose) as spy,
            mock.patch.object(Search, "_judge", judged),
        ):
            self.posterior = self.identify()
        self.search, self.size = spy.call_args.args

    def identify(self) -> tg.Posterior:
        def finish(fit, *rest):
            if id(fit) not in self.finished:
                self.finished[id(fit)] = fit, self.finish(fit, *rest)
            return self.finished[id(fit)][1]

        with mock.patch.object(members, "refit", finish):
            return tg.identify(*self.split[:2], seed=self.seed, progress=False)

    def without(self, variant: str) -> dict:
        delays, tried = self.posterior.model.input_delays, self.search.tried
        if variant == "delays" and any(delays):
            with mock.patch.object(propose, "choose_delays", lambda _: (0,) * len(delays)):
                return self.figures(self.identify())
        tried = [c for c in tried if not WITHHELD.get(variant, lambda c: False)(c)]
        if variant == "the continuation's variance":
            tried = [
                replace(c, held_out=c.held_out._replace(scatter=0 * c.held_out.scatter))
                for c in tried
            ]
        with ExitStack() as stack:
            if variant in RULES:
                stack.enter_context(mock.patch.object(*RULES[variant]))
            choices = self.choose(replace(self.search, tried=tried), self.size)
            key = tuple(tuple(map(id, choice.fits())) for choice in choices)
            key += (variant,) * (variant == "calibration")
            if key not in self.known:
                stack.enter_context(mock.patch.object(pooling, "choose", lambda *_: choices))
                stack.enter_context(
                    mock.patch.multiple(propose, STAGES=(), choose_delays=lambda _: delays)
                )
                posterior = self.identify()
                posterior.widths = None if variant == "calibration" else posterior.widths
                self.known[key] = self.figures(posterior)
        return self.known[key]

    def figures(self, posterior: tg.Posterior) -> dict:
        split, truth = self.split, self.split.truth
        forecast = posterior.forecast(split.y[: split.given], split.u, num_samples=300)
        near = slice(split.given + 500)
        one_step = posterior.filter(split.y[near], split.u[near]).one_step.mean[split.given :]
        return {
            "error": baselines.error(forecast.mean.numpy(), truth),
            "interval_score": records.interval_scores(forecast, truth)[0],
            "one_step": baselines.error(one_step.numpy(), truth[:500]),
        }


def main() -> None:
    arguments = parser(__doc__, seeds=1)
    arguments.add_argument("--data", type=Path, help="the folder of measured records")
    arguments.add_argument(
        "--only", nargs="+", choices=records.GROUPS, default=["design", "plants"]
    )
    options = arguments.parse_args()
    bench, ratios = Bench("ablation", options), {}
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    for group in options.only:
        for name in records.GROUPS[group]:
            for seed in range(options.seeds):
                ablation = Ablation(records.load(name, options, seed), seed)
                whole = ablation.without("nothing")
                for variant in VARIANTS:
                    found = ablation.without(variant)
                    bench.add(record=name, seed=seed, without=variant, **found)
                    for key, value in found.items():
                        ratios.setdefault(variant, {}).setdefault((group, key), []).append(
                            value / whole[key]
                        )
    print("\nWithout | " + " | ".join(map(" ".join, ratios["nothing"])))
    for variant, columns in ratios.items():
        means = (f"{statistics.geometric_mean(values):.3f}" for values in columns.values())
        print(" | ".join([variant, *means]))


if __name__ == "__main__":
    main()
