"""Pulses between rows, states on a high level and steep functions, against SciPy."""

import numpy as np
import pytest
import torch
from mechanisms import fit
from scipy import integrate

import torchgpssm as tg
from torchgpssm.compiled import tape
from torchgpssm.physics.switches import SWITCHES, may_hide_a_pulse
from torchgpssm.tracing.graph import INPUT, Graph, needed
from torchgpssm.tracing.operations import ELEMENTWISE

# Each has the area 1, about `at` and within `width` of it.
PULSES = {
    "interp": lambda t, at, width: tg.interp(t, [at - width, at, at + width], [0, 1 / width, 0]),
    "clamp": lambda t, at, width: (1 - (t - at).abs() / width).clamp_min(0) / width,
    "ramps": lambda t, at, width: (
        ((t - at + width).clamp(0, width) - (t - at).clamp(0, width)) / width**2
    ),
    "minimum": lambda t, at, width: torch.minimum(t - at + width, at + width - t).relu() / width**2,
    "table": lambda t, at, width: t.new_tensor([0, 0.5 / width, 0])[
        torch.bucketize(t.contiguous(), t.new_tensor([at - width, at + width]))
    ],
    "comparison": lambda t, at, width: ((t > at - width) & (t < at + width)) / (2 * width),
}


def known(slopes, states, time, **options):
    model = tg.Physics(slopes, states, noise=1e-12, **options)
    u = np.zeros((len(time), model.input_dim))
    return tg.smooth(model, np.r_[next(iter(states.values())), np.nan * time[1:]], u, time=time)


def fed_by(pulse):
    def slopes(x, u, p):
        return torch.stack([pulse(x[..., 1]) - 0.1 * x[..., 0], torch.ones_like(x[..., 1])], -1)

    return slopes


def by_scipy(pulse, at, width, end):
    def fed(t):
        return float(pulse(torch.tensor([t], dtype=torch.float64))) * np.exp(0.1 * (t - end))

    return np.exp(-0.1 * end) + integrate.quad(fed, at - width, at + width, points=[at])[0]


@pytest.mark.parametrize("form", PULSES)
@pytest.mark.slow_in_torch
def test_a_pulse_is_seen_between_any_rows(form, backend):
    rng = np.random.default_rng([*PULSES].index(form))
    at, width = rng.uniform(3, 17), rng.uniform(0.03, 0.2)

    def pulse(t):
        return PULSES[form](t, at, width)

    states, time = {"level": 1.0, "clock": 0.0}, np.array([0.0, 20.0])
    found = known(fed_by(pulse), states, time, backend=backend).trajectories[0, -1, 0]
    assert float(found) == pytest.approx(by_scipy(pulse, at, width, 20.0), rel=1e-3)


def test_a_smooth_pulse_that_the_fit_saw_is_seen_between_longer_rows():
    def pulse(t):
        return (-(((t - 7.3) / 0.1) ** 2)).exp() / (0.1 * np.pi**0.5)

    posterior = known(fed_by(pulse), {"level": 1.0, "clock": 0.0}, np.linspace(0, 20, 101))
    found = posterior.forecast(None, steps=2, time=20.0, state={}).mean[1, 0]
    assert float(found) == pytest.approx(by_scipy(pulse, 7.3, 0.6, 20.0), rel=1e-4)


def test_a_pulse_in_a_table_of_a_ramped_input_is_seen():
    model = tg.Physics(
        lambda x, u, p: PULSES["interp"](u, 0.43, 0.01),
        {"x": 0.0},
        input_dim=1,
        hold="linear",
        noise=1.0,
    )
    found = tg.smooth(model, [0.0, 1.0], [0.0, 1.0], time=1.0).trajectories[0, -1]
    assert float(found) == pytest.approx(1.0, rel=1e-3)


def test_one_kink_alone_costs_no_short_steps():
    x, none = torch.tensor([[-1.0, 1.0], [1.0, 2.0]]), torch.zeros(2, 0)
    for kink in (lambda v: v * v.abs(), lambda v: v.clamp_min(0).sqrt()):
        assert not may_hide_a_pulse(lambda x, u, p, kink=kink: kink(x), x, none, none).any()
    assert may_hide_a_pulse(lambda x, u, p: x.sign(), x, none, none).flatten().tolist() == [1, 0]


def test_every_comparison_on_a_tape_is_a_switch_or_has_a_reason():
    smooth = {"sigmoid", "expit", "softplus", "log_sigmoid", "softsign", "elu", "silu", "xlogy"}
    smooth |= {"asinh", "arcsinh"}
    # These pass an outcome on, or hold only at single points.
    logic = {"eq", "ne", "isnan", "isinf", "isfinite", "nan_to_num", "invert", "and", "or", "xor"}
    compares = set()
    for name, function in ELEMENTWISE.items():
        for count in (2, 1, 3):
            graph = Graph()
            try:
                node = function(*(graph.node(INPUT, (), i) for i in range(count)))
            except TypeError:
                continue
            if {n.kind for n in needed([node])} & {tape.LESS, tape.AT_MOST, tape.FLOOR}:
                compares.add(name)
            break
    rest = {
        name for name in compares - smooth - logic if "logical" not in name and "bit" not in name
    }
    assert {"clamp", "abs", "floor"} <= rest <= SWITCHES


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow_in_torch
def test_a_state_on_a_high_level_is_integrated_as_well_as_one_near_zero(seed, backend):
    rng = np.random.default_rng(seed)
    rate, time = rng.uniform(1, 3), np.cumsum(rng.uniform(0.3, 1.5, 6))

    def gauge(x):
        return -rate * x - x**3

    wanted = integrate.solve_ivp(
        lambda t, x: gauge(x), time[[0, -1]], [2.0], t_eval=time, rtol=1e-11, atol=1e-13
    ).y[0]
    for level in (0.0, 10 ** rng.uniform(4, 6)):
        posterior = known(
            lambda x, u, p, level=level: gauge(x - level), {"x": level + 2}, time, backend=backend
        )
        np.testing.assert_allclose(posterior.trajectories[0, :, 0] - level, wanted, atol=2e-5)


@pytest.mark.parametrize(
    "gate",
    [
        lambda x: 1 / (1 + torch.exp(-20 * x)),
        lambda x: x.new_tensor(1.0) / (1 + 10 ** (-9 * x)),
        lambda x: 1 / (20 * x).cosh(),
    ],
    ids=["exp", "power", "cosh"],
)
def test_a_steep_function_is_flat_far_from_its_step(gate, backend):
    firsts = torch.tensor([[-50.0], [-35.37], [-35.45], [-500.0]], dtype=torch.float64)
    options = {"process_noise": {"x": 0.01}, "backend": backend}
    posterior = known(lambda x, u, p: gate(x) - 1e-3 * x, {"x": -35.37}, np.arange(3.0), **options)
    torch.testing.assert_close(
        posterior.linearize(firsts)[0], np.exp(-1e-3) + 0 * firsts[..., None]
    )
    assert posterior.transition(firsts, noise=True).variance.isfinite().all()


@pytest.mark.slow
def test_a_graph_checks_the_error_of_its_steps():
    time = np.arange(30.0) / 5
    model = tg.Physics(lambda x, u, p: -p.k * x**3, {"x": 1.0}, {"k": tg.Positive(0.4)})
    y = (1 + time) ** -0.5 + 0.002 * np.random.default_rng(0).normal(size=30)
    posterior, near = fit(model, y, time=time).eval(), torch.tensor([[1.0], [0.5]]).double()
    torch.compiler.reset()
    compiled = torch.compile(posterior, fullgraph=True, backend="aot_eager")
    for graph in (compiled, torch.export.export(posterior, (near,)).module()):
        torch.testing.assert_close(graph(near), posterior(near), rtol=1e-4, atol=0)
        with pytest.raises(RuntimeError, match="equal steps"):
            graph(7 * near)
