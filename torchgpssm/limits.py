"""Sizes past which a call is refused at once. They lie well above real use, and catch slips."""

LIMITS = {
    "state_dim": 1_000,
    "input_dim": 100_000,
    "output_dim": 1_000_000,
    "input_delay": 100_000,
    "inducing_points": 10_000,
    "parameters": 10_000,  # of a `Physics`
    "steps": 10**7,
    "num_samples": 10**7,
    "num_particles": 10**7,
    "rows times samples": 2 * 10**9,  # 16 GB for each column of a result
    "substeps": 10**5,  # between two rows
    "exported substeps": 10**5,  # each is a copy of the equations
    "calls": 10**5,  # to torch, in one call of a user's function
}


def require_room(rows: int, samples: int) -> None:
    """For a result that holds so many samples or particles of each row."""
    require_within_limit(rows * samples, "rows times samples", "Take fewer, or work in pieces.")


def require_within_limit(size: float, name: str, mend: str = "") -> None:
    if name in LIMITS and size > LIMITS[name]:
        raise ValueError(
            f"{name} is {size:,.0f}, and the limit is {LIMITS[name]:,}. {mend}".strip()
        )
