"""The path that the cart is asked to follow."""

import math

STEP = 0.5  # m
SWING, PERIOD = 0.3, 5.0  # m from end to end, s


def swing(time: float) -> tuple[float, float]:
    """Return the position and the velocity of a swing that starts from rest at `STEP`."""
    rate = math.tau / PERIOD
    return STEP - SWING / 2 * (1 - math.cos(rate * time)), -SWING / 2 * rate * math.sin(rate * time)
