"""Checks of the scalar arguments that many public functions share."""

import zlib
from numbers import Integral

import torch

from torchgpssm.limits import require_within_limit

# An int, a generator to draw from, or None for a seed from the system.
Seed = int | torch.Generator | None


def whole_number(value: object, name: str, minimum: int) -> int:
    """Return `value` as an int, or say why it is not a whole number of at least `minimum`.

    If `name` has a limit, that holds too.
    """
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an int, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    require_within_limit(int(value), name)
    return int(value)


def make_generator(seed: Seed, device: torch.device) -> torch.Generator:
    """Return a generator on `device`. `None` seeds it from the system, not from torch's state."""
    # The meta device has no generator of its own and accepts the CPU's.
    home = torch.device("cpu") if device.type == "meta" else device
    if isinstance(seed, torch.Generator):
        if seed.device.type != home.type:
            raise ValueError(
                f"The generator is on {seed.device} and the model on {device}. "
                f"Make it with torch.Generator({home.type!r})."
            )
        return seed
    generator = torch.Generator(home)
    if seed is None:
        generator.seed()
    else:
        generator.manual_seed(whole_number(seed, "seed", 0))
    return generator


def spawn_seed(generator: torch.Generator) -> int:
    """Draw a seed for another generator."""
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


def continued_state(saved: torch.Tensor, device: torch.device) -> torch.Tensor:
    """A generator's `saved` state for `device`. One from another kind of device becomes a seed."""
    generator, state = make_generator(0, device), saved.cpu()
    if len(state) == len(generator.get_state()):
        return generator.set_state(state).get_state()
    return generator.manual_seed(zlib.crc32(state.numpy().tobytes())).get_state()
