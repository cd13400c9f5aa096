"""Whether a polynomial in one variable has only real roots, in exact arithmetic."""

import math


def is_real_rooted(coefficients: list[int]) -> bool:
    """The highest power comes first, and its coefficient is not zero.

    Sturm's sequence counts the distinct real roots. They are all the distinct roots just if each
    member is one degree below the last, and all leading coefficients have one sign.
    """
    sign, degree = 1 if coefficients[0] > 0 else -1, len(coefficients) - 1
    last = [sign * c for c in coefficients]
    now = [c * (degree - k) for k, c in enumerate(last[:-1])]
    while any(now):
        if now[0] <= 0:
            return False
        rest = last
        for padding in ([0], []):
            rest = [now[0] * a - rest[0] * b for a, b in zip(rest, now + padding, strict=True)][1:]
        common = math.gcd(*rest) or 1
        last, now = now, [-c // common for c in rest]
    return True
