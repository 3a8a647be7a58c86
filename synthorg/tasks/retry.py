"""How long a task waits between attempts."""

JITTER = 0.25


def backoff_delay(first: float, failures: int, longest: float, chance: float) -> float:
    """Double `first` with each failure up to `longest`, and add up to a quarter.

    `chance` is a random number from 0 to 1. Jitter only lengthens the wait, so that a
    handler's `backoff` is a minimum that it can count on.
    """
    doubled = first * 2.0 ** min(failures - 1, 64)
    return min(doubled, max(first, longest)) * (1 + JITTER * chance)
