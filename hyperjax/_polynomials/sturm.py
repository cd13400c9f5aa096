"""Decides whether a polynomial in one variable has only real roots, in exact arithmetic."""

import math


def is_real_rooted(coefficients: list[int]) -> bool:
    """Return whether all roots are real. The highest power comes first, and must not have a 0.

    Sturm's sequence starts with the polynomial and its derivative. Each further member is minus the
    remainder of the two before it. The sequence counts the distinct real roots. They are all the
    distinct roots just if each member is one degree below the last, and all leading coefficients
    have one sign. Positive multiples of the members serve as well, so all stays in integers.
    """
    sign = 1 if coefficients[0] > 0 else -1
    degree = len(coefficients) - 1
    previous = [sign * c for c in coefficients]
    current = [c * (degree - k) for k, c in enumerate(previous[:-1])]
    while any(current):
        if current[0] <= 0:  # the sign has changed, or the degree has fallen by more than one
            return False
        # The degrees differ by one, so long division takes two steps. Each removes a leading term.
        remainder = previous
        for divisor in ([*current, 0], current):
            pairs = zip(remainder, divisor, strict=True)
            remainder = [current[0] * a - remainder[0] * b for a, b in pairs][1:]
        common_factor = math.gcd(*remainder) or 1
        previous, current = current, [-c // common_factor for c in remainder]
    return True
