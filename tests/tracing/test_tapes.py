"""Tapes against torch: values and derivatives, and all the ways in which a trace could be wrong."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from examples import randn
from torch import nn
from torch.nn import functional

from torchgpssm.compiled.tape import evaluate
from torchgpssm.linalg import jacobians
from torchgpssm.model.user_functions import FiniteSlopes
from torchgpssm.tracing.graph import Untraceable
from torchgpssm.tracing.trace import LONGEST_TAPE, example_rows, trace

Z = 1.5 * randn(45, 3)
WEIGHT, MATRIX = nn.Parameter(torch.tensor(0.7, dtype=torch.float64)), randn(3, 3, seed=1)


def traced(function, z=Z):
    return torch.from_numpy(evaluate(trace(function, example_rows(3, Z)), z.numpy()))


def assert_agrees(function, tolerance=1e-10):
    for own in (function, lambda z: jacobians(function, z)[1]):
        expected = own(Z).detach().flatten(1)
        torch.testing.assert_close(traced(own), expected, rtol=tolerance, atol=tolerance)


def positive(a):
    return a * a + 0.1


UNARY = [
    *(torch.sin, torch.cos, torch.tanh, torch.atan, torch.asinh, torch.erf, torch.sigmoid),
    *(torch.abs, torch.relu, torch.neg, torch.sign, torch.floor, torch.ceil, torch.square),
    *(functional.softplus, functional.gelu, functional.silu, functional.elu, functional.softsign),
    *(functional.leaky_relu, functional.hardtanh, torch.special.expit, torch.deg2rad),
    *(
        lambda a, f=f: f(0.9 * a.tanh())
        for f in (torch.exp, torch.expm1, torch.exp2, torch.log1p, torch.tan, torch.sinh)
    ),
    *(lambda a, f=f: f(0.9 * a.tanh()) for f in (torch.cosh, torch.asin, torch.acos, torch.atanh)),
    *(
        lambda a, f=f: f(positive(a))
        for f in (torch.log, torch.log2, torch.log10, torch.sqrt, torch.rsqrt, torch.reciprocal)
    ),
    *(lambda a, p=p: positive(a.sin()) ** p for p in (0, 3, -2, 0.5, 1.7)),
    lambda a: 2 ** a.cos() - 1 / positive(a),
    lambda a: 3 - a % 1.3,
    lambda a: a.clamp(-0.4, 0.9) + a.clamp(min=0).sqrt() + a.clamp_max(0.2),
    lambda a: WEIGHT * a + a.detach(),
    lambda a: a @ MATRIX,
    lambda a: a.roll(1, -1) + a.flip(-1) + a[:, [2, 0, 0]],
    lambda a: a - a.mean(-1, keepdim=True) + a.cumsum(-1) + a.softmax(-1),
    lambda a: torch.stack([a[..., 2], a.prod(-1).tanh(), positive(a).norm(dim=-1)], -1),
    lambda a: torch.cat([a[:, 1:], torch.ones_like(a[:, :1])], 1),
    lambda a: functional.pad(a[:, :2], (1, 0), value=0.5),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul),
    lambda a, b: torch.maximum(a, b + 0.123) - torch.min(a, b - 0.321),
    lambda a, b: a / positive(b),
    lambda a, b: torch.atan2(a, positive(b)) + torch.hypot(a, positive(b)),
    lambda a, b: positive(a.sin()) ** b.tanh(),
    lambda a, b: torch.where((a > 0.1) & ~(b >= 0.3) | (a < -1.1), a, b),
    lambda a, b: a.where(b <= 0.2, 2.0).masked_fill(a > 1.1, 0.3) * (b != 0.7),
    lambda a, b: torch.lerp(a, b, 0.3) + torch.addcmul(a, a.sin(), b, value=2),
    lambda a, b: (a[:, :, None] * b[:, None, :].tanh()).sum(1),
    lambda a, b: torch.einsum("ni,ij,nj->ni", a.tanh(), MATRIX, b),
    lambda a, b: torch.linalg.cross(a, b.tanh()),
]
# No atom has equal columns: their differences would be rounding errors, of either sign.
ATOMS = [lambda z: z, lambda z: z[:, :1].expand(-1, 3) * MATRIX[0], lambda z: 0.3 * z.flip(1)]


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice(ATOMS)
    a, b = (random_expression(rng, rng.integers(depth)) for _ in range(2))
    unary, binary = rng.choice(UNARY), rng.choice(BINARY)
    return lambda z: unary(binary(a(z), b(z)))


def test_each_operation_has_torchs_values_and_derivatives():
    for function in UNARY:
        assert_agrees(function)
    for function in BINARY:
        assert_agrees(lambda z, function=function: function(z, z.roll(1, 1).sin()))


@pytest.mark.slow
def test_random_expressions_have_torchs_values_and_derivatives():
    for seed in range(150):
        assert_agrees(random_expression(np.random.default_rng(seed), 4), 1e-8)


def written(how):
    def function(a, b):
        out = torch.zeros(a.shape, dtype=a.dtype) if how % 2 else a.clone()
        if how < 2:
            out[:, 1] += b[:, 0]
            out[:, :2].mul_(a[:, 1:].tanh())
        elif how < 4:
            out[:, 2].copy_(b[:, 2])
            out.view(-1, 3).T[0].sub_(a[:, 1])
        else:
            other = out.float()
            other += b.sign()
            out = out.clamp_(max=300.0) + (other != 12345.0)
        return out

    return function


def into_a_mask(a, b):
    mask = a > 0
    mask[:, 0] = b[:, 0].relu()
    mask += b > 200
    return mask * a


# These switch at 0 and at 200, and a tape is checked below 30. All are exact at their kinks.
MASKS = [
    *(lambda a, b, f=f: f(a > 0, b > 200) for f in (torch.add, torch.mul, torch.maximum, torch.ne)),
    *(lambda a, b: (a > 200) | (b > 200), lambda a, b: (a > 0) ^ ~(b > 200)),
    *(lambda a, b, f=f: f((a - 200).relu(), b) for f in (torch.logical_and, torch.logical_xor)),
    lambda a, b: torch.logical_or((a - 200).relu(), (b - 200).relu()),
    lambda a, b: (a - 200).relu().logical_not() + b.bool(),
    lambda a, b: (a - 200).relu().any(-1, keepdim=True) + (b - 200).relu().all(-1, keepdim=True),
    lambda a, b: (a > 200).sum(-1, keepdim=True) * (b > 0),
    lambda a, b: (200 - a.detach()).sqrt().isnan() + (1 / (b.detach() - 200)).isinf(),
]
KINKED = [
    *(lambda a, b, mask=mask: mask(a, b) * a + b for mask in MASKS),
    *(written(how) for how in range(6)),
    *(into_a_mask, torch.maximum, torch.minimum),
    lambda a, b: (a - 200).abs() + b.clamp(0, 200) - functional.hardtanh(a, 0.0, 200.0),
    lambda a, b: (a - 200).relu() - functional.leaky_relu(b, 0.25) + a.clamp(min=b),
]


def random_kinks(rng, depth):
    if depth == 0:
        return rng.choice([lambda z: z, lambda z: z.flip(1), lambda z: 2 * z.roll(1, 1)])
    a, b = (random_kinks(rng, rng.integers(depth)) for _ in range(2))
    combine = rng.choice(KINKED)
    return lambda z: combine(a(z), b(z))


@pytest.mark.slow
def test_masks_logic_kinks_and_writes_hold_far_from_where_the_tape_was_checked():
    far = torch.from_numpy(100.0 * np.random.default_rng(0).integers(-2, 6, (200, 3)))
    singly = [lambda z, f=f: f(z, z.roll(1, 1)) for f in KINKED]
    for function in singly + [random_kinks(np.random.default_rng(seed), 4) for seed in range(80)]:
        torch.testing.assert_close(traced(function, far), function(far))
        slopes = partial(slopes_of, function)
        try:
            expected = slopes(far)
        except RuntimeError:
            continue  # Autograd refuses some writes in place, and then so does a trace.
        torch.testing.assert_close(traced(slopes, far), expected)


def slopes_of(function, z):
    return jacobians(function, z)[1].flatten(1)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: z.clamp(min=0).sqrt(),
        lambda z: z.relu() ** 0.3,
        lambda z: z.relu() * z.relu().sqrt(),
        lambda z: (0.5 * z.relu().log()).exp(),
        lambda z: torch.where(z > 0, z.sqrt(), 0.0),
    ],
)
def test_a_slope_of_zero_times_infinity_is_zero_on_a_tape_and_in_torch(function):
    def with_finite_slopes(z):
        with FiniteSlopes():
            return function(z)

    z = torch.tensor([[0.0, -1.0, 4.0]], dtype=torch.float64)
    expected = torch.zeros(1, 9, dtype=torch.float64)
    expected[0, 8] = (function(z + 1e-6) - function(z - 1e-6))[0, 2] / 2e-6
    slopes = partial(slopes_of, with_finite_slopes)
    torch.testing.assert_close(traced(slopes, z), expected)
    torch.testing.assert_close(slopes(z), expected)


def test_small_and_extreme_values_keep_their_digits_and_their_nan():
    z = torch.tensor([[1e-12, -800.0, 800.0], [math.nan, math.inf, -1.0]], dtype=torch.float64)
    for function in (torch.tanh, torch.exp, torch.log, torch.sigmoid, torch.relu, torch.sqrt):
        for own in (function, lambda a, f=function: torch.where(f(a) >= 0.5, a, 2 * a).clamp(0)):
            torch.testing.assert_close(traced(own, z), own(z), rtol=1e-12, atol=0, equal_nan=True)


def in_place(z):
    out = torch.zeros(len(z), 3, dtype=z.dtype)
    out[:, 0] = z[:, 1]
    out[:, 1:] += z[:, :2].sin()
    view = out[:, 2]
    view.mul_(3).clamp_(max=1.0)
    out[:, 0] **= 2
    return functional.relu(out, inplace=True)


def test_networks_and_operations_in_place_are_traced():
    with torch.random.fork_rng():
        network = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Dropout(), nn.Linear(16, 2))
    assert_agrees(network.double().eval())
    torch.testing.assert_close(traced(in_place), in_place(Z))


def test_a_tape_follows_every_value_that_changes_between_calls():
    outside = {"limit": 100.0, "power": 1, "table": np.ones(3), "flag": False}
    parameter = nn.Parameter(torch.ones(3, dtype=torch.float64))

    def function(z):
        scale = torch.from_numpy(np.exp(outside["table"])) * torch.linalg.det(parameter.diag())
        z = z.clamp_max(outside["limit"]) ** outside["power"] * scale
        return -z if outside["flag"] else z

    far = torch.cat([Z, 500 + Z])
    for change in ({}, {"limit": 200.0}, {"power": 2}, {"table": np.zeros(3)}, {"flag": True}):
        outside |= change
        parameter.data.mul_(1.1)
        torch.testing.assert_close(traced(function, far), function(far).detach())


def beyond(z):
    """Zero wherever a tape is checked."""
    return torch.relu(z - 100.0)


SCRIPTED = torch.jit.script(beyond)


def through_an_earlier_view(z):
    out = torch.zeros(len(z), 3, dtype=z.dtype)
    column = out[:, :1]
    out += beyond(z)
    return z + column


def through_detach(z):
    z.detach().add_(beyond(z))
    return z


def counting(z, calls=[]):  # noqa: B006
    calls.append(None)
    return z + len(calls)


@pytest.mark.parametrize(
    ("reason", "function"),
    [
        ("calls numpy", lambda z: torch.from_numpy(np.sin(z.numpy()))),
        ("__array__", lambda z: torch.as_tensor(np.asarray(z) + 1)),
        ("branches on a value", lambda z: z if z[0, 0] > -1e9 else -z),
        ("__float__", lambda z: z * math.cos(z[0, 0])),
        ("linalg_solve", lambda z: torch.linalg.solve(MATRIX, z.T).T),
        ("indexes by a value", lambda z: z[z > -1e9].view(-1, 3)),
        ("calls long", lambda z: MATRIX[z.clamp(0, 2).long(), 0]),
        ("converts a value", lambda z: z.to(torch.int32) + z),
        ("converts a value", lambda z: z.to(torch.float16) + z),
        ("converts a value", lambda z: (z > 0).sum(1, keepdim=True).copy_(z[:, :1].relu())),
        ("bits of an integer", lambda z: z * ((z > 0).sum(1, keepdim=True) & 1)),
        ("mixes its rows", lambda z: z - z.mean(0)),
        ("mixes its rows", lambda z: z + beyond(z).sum()),
        ("another view of a constant", through_an_earlier_view),
        ("shared in another way", through_detach),
        ("out of sight", lambda z: z + torch.func.vmap(beyond)(z)),
        ("out of sight", lambda z: z + torch.func.grad(lambda a: beyond(a).square().sum())(z)),
        ("out of sight", lambda z: z + SCRIPTED(z).sin()),
        ("out of sight", lambda z: SCRIPTED(z)),
        ("other values", counting),
        ("calls dropout", lambda z: functional.dropout(z, 1e-9)),
        (f"may have {LONGEST_TAPE}", lambda z: (z @ randn(3, 70)).tanh() @ randn(70, 70)),
        ("raises ValueError", lambda z: torch.distributions.Normal(z, z, validate_args=True).mean),
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(reason, function):
    with torch.random.fork_rng(), pytest.raises(Untraceable, match=reason):
        traced(function)


def test_slack_widens_the_check_of_a_tape_and_does_not_end_it():
    def drifting(change):
        factors = iter([1.0, 1.0 + change])
        return lambda z: z * next(factors)

    examples = example_rows(3, MATRIX)
    assert len(trace(drifting(1e-5), examples, slack=100.0).outputs) == 3
    for change, slack in ((1e-5, 1.0), (1e-3, 100.0)):
        with pytest.raises(Untraceable, match="other values"):
            trace(drifting(change), examples, slack=slack)
