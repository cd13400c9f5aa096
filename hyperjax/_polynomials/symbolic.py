"""A SymPy expression as tables, one for each factor."""

from fractions import Fraction
from typing import Any

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._platform.messages import require_extra

# Of a coefficient such as √2. That is more than a table holds.
_DIGITS = 80

# The exponents, the coefficients, the power, and whether a coefficient is irrational.
Found = tuple[Array, list[Any], int, bool]


def factors(expression: Any, variables: Any) -> tuple[tuple[str, ...], list[Found]]:
    """The variables' names, and the factors. Those that are single terms are taken as one."""
    require_extra("sympy", "Polynomial.from_sympy", "sympy")
    import sympy

    if isinstance(expression, sympy.Poly):
        if variables is None:  # SymPy makes a generator of a number such as √2 too
            variables = [generator for generator in expression.gens if not generator.is_number]
        expression = expression.as_expr()
    if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
        raise TypeError(
            f"expression must be a SymPy expression or Poly, not a {type(expression).__name__}; "
            "for a matrix take its det(), and for a string use sympy.sympify"
        )
    if not np.iterable(variables) and not isinstance(variables, sympy.MatrixBase):
        raise TypeError("variables must list the symbols, in the order of the entries of x")
    if isinstance(variables, set | frozenset):
        raise TypeError("variables is a set, which has no order; pass a list")
    listed = list(variables)
    places = {symbol: k for k, symbol in enumerate(listed)}
    if len(places) < len(listed) or not all(getattr(v, "is_symbol", False) for v in listed):
        raise ValueError(f"variables must be distinct SymPy symbols, not {listed}")

    single, sums = sympy.S.One, []
    for factor in sympy.Mul.make_args(expression):
        base, power = factor.as_base_exp()
        if base.is_Add and base.free_symbols and power.is_Integer and power > 0:
            sums.append((base, int(power)))
        else:
            single *= factor
    if single.is_number and sums and sums[0][1] == 1:
        single, sums[0] = sympy.S.One, (single * sums[0][0], 1)
    parts = sums if single == 1 and sums else [(single, 1), *sums]
    return tuple(map(str, listed)), [_table(base, power, places) for base, power in parts]


def _table(expression: Any, power: int, places: dict[Any, int]) -> Found:
    import sympy

    terms = sympy.Add.make_args(sympy.expand(expression))
    table, values = np.zeros((len(terms), len(places))), [sympy.S.One] * len(terms)
    for k, term in enumerate(terms):
        for factor in sympy.Mul.make_args(term):
            base, exponent = factor.as_base_exp()
            if base in places and exponent.is_number and exponent.is_real:
                table[k, places[base]] += float(exponent)
            elif factor.is_number and factor.is_real:
                values[k] *= factor
            elif left := sorted(map(str, factor.free_symbols - set(places))):
                raise ValueError(
                    f"the term {term} has the symbol {left[0]}, which is not among the variables; "
                    "list it, or give it a value with subs"
                )
            else:
                raise ValueError(
                    f"the term {term} is no real monomial, because of {factor}; multiply out "
                    "quotients and roots, with sympy.cancel if they divide"
                )
    order = np.lexsort(-table.T[::-1])
    if any(value.has(sympy.Float) for value in values):
        return table[order], [float(values[k]) for k in order], power, False
    ratios = [v if v.is_Rational else sympy.Rational(v.evalf(_DIGITS)) for v in values]
    exact = [Fraction(ratios[k].p, ratios[k].q) for k in order]
    return table[order], exact, power, not all(value.is_Rational for value in values)
