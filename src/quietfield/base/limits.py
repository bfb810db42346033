"""Sizes past which a request is refused, before anything is allocated."""

from quietfield.base.errors import InputError

MAX_CHANNELS = 2_048
MAX_SAMPLES = 200_000
MAX_TEMPORAL_SAMPLES = 2_000
MAX_GRID_POINTS = 2_000_000
MAX_ARRAY_BYTES = 4 * 10**9


def require_count(count: float, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"Too many {what}: {count:,.0f}, and the limit is {limit:,}. {remedy}")


def require_memory(n_values: float, what: str, remedy: str) -> None:
    """Refuse one array of `n_values` doubles that would pass the limit."""
    if 8 * n_values > MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} would need {8e-9 * n_values:,.1f} GB of memory, and the limit is "
            f"{MAX_ARRAY_BYTES / 1e9:.0f} GB. {remedy}"
        )
