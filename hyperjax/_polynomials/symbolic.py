"""Reads a SymPy expression as tables of monomials, one for each factor of a product.

SymPy is an optional extra, so it is imported only inside the functions.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays.trees import Matrix
from hyperjax._platform.messages import require_extra

# An irrational coefficient such as √2 is rounded to so many digits, more than a `Table` holds.
_DIGITS = 80


class ExpandedFactor(NamedTuple):
    exponents: Matrix  # a row for each term, and a column for each variable
    coefficients: list[Fraction] | list[float]  # floats if the expression has any
    power: int  # to which the factor is raised in the product
    irrational: bool  # whether a fraction stands for an irrational number


def factors(expression: Any, variables: Any) -> tuple[tuple[str, ...], list[ExpandedFactor]]:
    """Return the names of the variables, and the factors of the expression."""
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
    symbols = list(variables)
    columns = {symbol: k for k, symbol in enumerate(symbols)}
    has_repeats = len(columns) < len(symbols)
    if has_repeats or not all(getattr(symbol, "is_symbol", False) for symbol in symbols):
        raise ValueError(f"variables must be distinct SymPy symbols, not {symbols}")
    expanded = [_expand(base, power, columns) for base, power in _bases_and_powers(expression)]
    return tuple(map(str, symbols)), expanded


def _bases_and_powers(expression: Any) -> list[tuple[Any, int]]:
    """Split a product into powers of sums, and one monomial that takes in all its other factors."""
    import sympy

    monomial = sympy.S.One
    sums = []
    for factor in sympy.Mul.make_args(expression):
        base, power = factor.as_base_exp()
        if base.is_Add and base.free_symbols and power.is_Integer and power > 0:
            sums.append((base, int(power)))
        else:
            monomial *= factor
    if monomial.is_number and sums:  # a mere number goes into the first sum, unless that is raised
        first_sum, first_power = sums[0]
        if first_power == 1:
            sums[0] = (monomial * first_sum, 1)
            monomial = sympy.S.One
    return sums if monomial == 1 and sums else [(monomial, 1), *sums]


def _expand(expression: Any, power: int, columns: dict[Any, int]) -> ExpandedFactor:
    """Multiply out one factor, and sort its terms by falling exponents.

    `columns` gives each variable's position. `Polynomial` later checks that exponents are whole.
    """
    import sympy

    terms = sympy.Add.make_args(sympy.expand(expression))
    exponents = np.zeros((len(terms), len(columns)))
    coefficients = [sympy.S.One] * len(terms)
    for k, term in enumerate(terms):
        for factor in sympy.Mul.make_args(term):
            base, exponent = factor.as_base_exp()
            if base in columns and exponent.is_number and exponent.is_real:
                exponents[k, columns[base]] += float(exponent)
            elif factor.is_number and factor.is_real:
                coefficients[k] *= factor
            elif unlisted := sorted(map(str, factor.free_symbols - set(columns))):
                raise ValueError(
                    f"the term {term} has the symbol {unlisted[0]}, which is not among the "
                    "variables; list it, or give it a value with subs"
                )
            else:
                raise ValueError(
                    f"the term {term} is no real monomial, because of {factor}; multiply out "
                    "quotients and roots, with sympy.cancel if they divide"
                )
    order = np.lexsort(-exponents.T[::-1])
    if any(c.has(sympy.Float) for c in coefficients):
        floats = [float(coefficients[k]) for k in order]
        return ExpandedFactor(exponents[order], floats, power, irrational=False)
    rationals = [c if c.is_Rational else sympy.Rational(c.evalf(_DIGITS)) for c in coefficients]
    fractions = [Fraction(rationals[k].p, rationals[k].q) for k in order]
    irrational = not all(c.is_Rational for c in coefficients)
    return ExpandedFactor(exponents[order], fractions, power, irrational=irrational)
