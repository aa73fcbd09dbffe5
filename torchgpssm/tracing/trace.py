"""Tracing a function: record it, find the tape for that recording, and check the two agree."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled.tape import Tape, evaluate
from torchgpssm.tracing.graph import Untraceable, to_tape
from torchgpssm.tracing.recording import Provenance, Recording, record_calls
from torchgpssm.tracing.replay import Replay

# Beyond this many operations, torch's matrix products are faster than a tape for many particles.
LONGEST_TAPE = 4000
_RECORDED_ROWS, CHECKED_ROWS = 2, 7


def trace(
    function: Callable[..., Tensor],
    *examples: Tensor,
    longest: float = LONGEST_TAPE,
    slack: float = 1.0,
) -> Tape:
    """The tape of a function that takes each row by itself, at its parameters' present values.

    Args:
        examples: its arguments, each (`CHECKED_ROWS`, width). Side by side, a row of them is the
            tape's inputs.
        slack: a factor on the error that the check allows, for a function that magnifies rounding.

    Raises:
        Untraceable: if an operation has no place on a tape, or the tape gives other values.
    """
    try:
        with torch.no_grad():
            recorded = record_calls(function, *(e[:_RECORDED_ROWS].clone() for e in examples))
            copies = [example.clone() for example in examples]
            with Provenance(copies, recorded) as provenance:
                expected = function(*copies)
            provenance.check(expected)
    except Exception as error:
        raise Untraceable(f"raises {type(error).__name__} at the points that test it") from error
    if not (provenance.is_known or recorded.recording.obstacle):
        raise Untraceable("makes a tensor out of sight, as TorchScript and torch.func do")
    tape = _tape_of(recorded.recording)
    if isinstance(tape, str):
        raise Untraceable(tape)
    if len(tape.code) > longest:
        raise Untraceable(f"has {len(tape.code)} operations, and a tape may have {longest}")
    values = [leaf.cpu().numpy() for leaf in recorded.leaves]
    tape = tape._replace(constants=np.concatenate([*values, tape.constants[0]])[None])
    found = evaluate(tape, torch.cat(examples, 1).double().cpu().numpy())
    if not _agree(found, expected, slack):
        raise Untraceable("gives other values than its tape, as one that keeps state")
    return tape


@torch.no_grad()
def is_wrong_at(function: Callable[[Tensor], Tensor], examples: Tensor, z: Tensor) -> bool:
    """Whether the function has a tape that holds at the `examples`, but not at points z (n, d)."""
    try:
        tape = trace(function, examples)
    except Untraceable:
        return False
    expected = function(z.clone())
    found = evaluate(tape, z.double().cpu().numpy())
    return bool(expected.isfinite().any()) and not _agree(found, expected)


@functools.lru_cache(maxsize=64)
def _tape_of(recording: Recording) -> Tape | str:
    try:
        replay = Replay(recording)
    except Untraceable as reason:
        return str(reason)
    return to_tape(replay.outputs, replay.inputs, replay.leaves)


@np.errstate(all="ignore")
def _agree(found: np.ndarray, expected: Tensor, slack: float = 1.0) -> bool:
    """Where torch's value is finite. A tape takes zero times anything to be zero."""
    if expected.numel() != found.size:
        return False
    wanted = expected.detach().cpu().double().numpy().reshape(found.shape)
    finite = np.isfinite(wanted)
    sizes = np.abs(np.where(finite, wanted, 0.0))
    # The last term is for values that cancel to zero, from examples of about unit size.
    allowed = (1e-6 if expected.dtype == torch.float64 else 1e-3) * (sizes + sizes.mean(0) + 1e-6)
    return bool(finite.any() and (np.abs(found - wanted) <= slack * allowed)[finite].all())


def example_rows(width: int, like: Tensor) -> Tensor:
    """(`CHECKED_ROWS`, width) of several sizes. The first rows are positive, for logs and roots."""
    return torch.from_numpy(_examples(width)).to(like)


@functools.cache
def _examples(width: int) -> np.ndarray:
    rng = np.random.default_rng(width)
    values = rng.uniform(-1, 1, (CHECKED_ROWS, width)) * np.resize([1, 3, 30], (CHECKED_ROWS, 1))
    values[:4] = np.abs(values[:4])
    return values
