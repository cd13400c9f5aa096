"""The public `Polynomial`: a product of powers of factors, each a table of monomials.

Only `from_sympy` makes more than one factor. This file checks, stores and prints the tables, and
`table.py` evaluates them.

The user may write into the arrays `p.coefficients` and `p.exponents`, and nothing tells us when. So
once either has been handed out, each reading of `_factors` looks for edits.
"""

import math
import numbers
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays.checks import real_vector, require_finite
from hyperjax._arrays.trees import Array, Matrix, Scalar, Vector, has_tracer, namespace
from hyperjax._polynomials import symbolic
from hyperjax._polynomials.monomials import Monomials
from hyperjax._polynomials.table import Table, rounding_of, table_of

# A printed factor is cut short after so many terms.
_TERMS_SHOWN = 8
# An exact coefficient is printed as a fraction if its denominator is below this.
_LONG_DENOMINATOR = 1000


class Factor(NamedTuple):
    """A sum of monomials, and the power to which it is raised in a `Polynomial`."""

    monomials: Monomials
    power: int
    coefficients: Vector  # floats, which may be traced
    exact: list[Fraction] | None = None  # the numbers that those floats round, if they are known
    irrational: bool = False  # whether `exact` are roundings too, as of √2
    single: bool = False  # whether the coefficients were given in float32

    def table(self) -> Table:
        """Return the sum in the form that is evaluated, without its power."""
        floats = real_vector(self.coefficients, "coefficients")
        return table_of(self.monomials, floats, self.exact, self.single)

    def fractions(self) -> list[Fraction]:
        """Return the exact coefficients if they are known, and else the values of the floats."""
        return self.exact or list(map(Fraction, np.asarray(self.coefficients).tolist()))

    @property
    def is_rational(self) -> bool:
        """Whether `fractions` are what the user meant, with nothing rounded."""
        if self.exact is None:
            return not rounding_of(np.asarray(self.coefficients, float), self.single).any()
        return not self.irrational


@jax.tree_util.register_pytree_node_class
class Polynomial:
    """A homogeneous polynomial: a row of `exponents` and a coefficient for each monomial.

    It goes wherever a function p does, and is a pytree whose leaves are the coefficients. Those
    are 1 by default. Integers and `Fraction`s are kept exactly.

    >>> p = Polynomial([[1, 1, 0], [0, 0, 2]], [1, -1])
    >>> p, float(p([2.0, 3.0, 1.0]))
    (Polynomial(x0*x1 - x2**2), 5.0)
    """

    # Whether the user has had one of its arrays, and so may have edited it.
    _is_handed_out = False
    # The exponents that the user was handed. They are a copy, since `Monomials` must not change.
    _exponents: Matrix = None

    def __init__(self, exponents: Any, coefficients: Any = None) -> None:
        table = exponents.toarray() if hasattr(exponents, "toarray") else exponents
        try:
            table = np.asarray(table, float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                "exponents must be a concrete table of numbers, with rows of one length "
                f"({type(error).__name__}); for a SymPy expression, use Polynomial.from_sympy"
            ) from None
        if table.ndim != 2 or not table.size:
            raise ValueError(
                f"exponents has shape {table.shape}, but needs a row for each monomial and a "
                "column for each variable"
            )
        self._names = tuple(f"x{k}" for k in range(table.shape[1]))
        self._factors = (_checked_factor(table, coefficients, self._names),)
        self._require_a_degree()

    @classmethod
    def from_sympy(cls, expression: Any, variables: Sequence[Any] | None = None) -> "Polynomial":
        """From an expression or a `Poly`, whose generators are the default `variables`.

        The factors of a product, and their powers, are kept.
        """
        self = object.__new__(cls)
        self._names, expanded_factors = symbolic.factors(expression, variables)
        factors = []
        for expanded in expanded_factors:
            factor = _checked_factor(expanded.exponents, expanded.coefficients, self._names)
            factors.append(factor._replace(power=expanded.power, irrational=expanded.irrational))
        self._factors = tuple(factors)
        self._require_a_degree()
        return self

    @property
    def _factors(self) -> tuple[Factor, ...]:
        """The factors, with any edits that the user has made to the arrays."""
        factors = vars(self)["_factors"]
        # Only a polynomial of one table hands its arrays out, so only that can have been edited.
        if len(factors) == 1 and self._is_handed_out:
            factors = (_after_edits(factors[0], self._exponents, self._names),)
            self._factors = factors
        return factors

    @_factors.setter
    def _factors(self, factors: tuple[Factor, ...]) -> None:
        vars(self)["_factors"] = factors

    def _require_a_degree(self) -> None:
        if not self.degree:
            raise ValueError(f"{self!r} is a constant; give a polynomial of degree 1 or more")

    @property
    def dim(self) -> int:
        return len(self._names)

    @property
    def degree(self) -> int:
        return sum(factor.power * factor.monomials.degree for factor in self._factors)

    @property
    def exponents(self) -> Matrix:
        table = self._hand_out("exponents").monomials.exponents
        if self._exponents is None:
            self._exponents = table.astype(int)
        return self._exponents

    @exponents.setter
    def exponents(self, exponents: Any) -> None:
        self.exponents[...] = exponents

    @property
    def coefficients(self) -> Vector:
        return self._hand_out("coefficients").coefficients

    @coefficients.setter
    def coefficients(self, coefficients: Any) -> None:
        # `p.coefficients *= 2` edits the array and then assigns it back, which needs nothing more.
        if coefficients is not self.coefficients:
            self._factors = (_checked_factor(self.exponents, coefficients, self._names),)

    def _hand_out(self, wanted: str) -> Factor:
        """Return the only factor, and note that the user may edit its arrays from here on."""
        if len(self._factors) > 1 or self._factors[0].power > 1:
            raise AttributeError(
                f"a product of factors has no one table of {wanted}; expand the expression, or "
                "take each factor's coefficients with jax.tree.leaves"
            )
        self._is_handed_out = True
        return self._factors[0]

    def __call__(self, x: Vector) -> Scalar:
        """p(x), for a real or complex vector, or for each along the last axis."""
        x = namespace(x, self).asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"x has shape {x.shape}, but needs {self.dim} entries, one a variable")
        x = x if x.dtype.kind in "fc" else x.astype(float)
        # A value in floats has no use for the exact coefficients, which are slow to convert.
        return math.prod(
            factor._replace(exact=None).table()(x) ** factor.power for factor in self._factors
        )

    def __repr__(self) -> str:
        return f"Polynomial({self})"

    def __str__(self) -> str:
        texts = []
        for factor in self._factors:
            text = " ".join(_term_texts(factor, self._names)).removeprefix("+ ")
            text = "-" + text[2:] if text.startswith("- ") else text
            if factor.power > 1 or (factor.monomials.count > 1 and len(self._factors) > 1):
                text = f"({text})"
            texts.append(text if factor.power == 1 else f"{text}**{factor.power}")
        return "*".join(texts)

    def tree_flatten(self) -> tuple[list[Array], Any]:
        monomials_and_powers = tuple((factor.monomials, factor.power) for factor in self._factors)
        leaves = [factor.coefficients for factor in self._factors]
        return leaves, (self._names, monomials_and_powers)

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Polynomial":
        """Rebuild a polynomial. The leaves may have changed, so the exact numbers stay behind."""
        self = object.__new__(cls)
        self._names, monomials_and_powers = structure
        self._factors = tuple(
            Factor(monomials, power, coefficients=leaf, single=_is_single(leaf))
            for (monomials, power), leaf in zip(monomials_and_powers, leaves, strict=True)
        )
        return self


def _is_single(coefficients: Any) -> bool:
    """Return whether the coefficients, an array or a list, are concrete and any is a float32."""
    items = coefficients if isinstance(coefficients, list | tuple) else [coefficients]
    if has_tracer(coefficients):
        return False
    return any(getattr(item, "dtype", 0) == np.float32 for item in items)


def _after_edits(factor: Factor, exponents: Matrix | None, names: Sequence[str]) -> Factor:
    """Return the factor with what the user has written into its coefficients, or into `exponents`.

    The floats are the user's own array, so only the exact numbers can be out of date. They are
    updated if every new float seems to be meant exactly, and are dropped otherwise.
    """
    floats, exact = factor.coefficients, factor.exact
    if exponents is not None and not np.array_equal(exponents, factor.monomials.exponents):
        factor = factor._replace(monomials=_checked_factor(exponents, None, names).monomials)
    if exact is None or np.array_equal(floats, np.array(exact, float)):
        return factor
    require_finite(floats, "coefficients")
    is_edited = floats != np.array(exact, float)
    if rounding_of(floats[is_edited]).any():
        return factor._replace(exact=None)
    triples = zip(is_edited, floats, exact, strict=True)
    return factor._replace(exact=[Fraction(new) if edited else old for edited, new, old in triples])


def _monomial_text(exponents: Vector, names: Sequence[str]) -> str:
    pairs = zip(names, exponents, strict=True)
    powers = (name if power == 1 else f"{name}**{power:g}" for name, power in pairs if power)
    return "*".join(powers) or "1"


def _term_texts(factor: Factor, names: Sequence[str]) -> Iterator[str]:
    """Yield each term with its sign. Coefficients that are traced, or a batch, appear as c[k]."""
    values = factor.coefficients
    count = factor.monomials.count
    are_known = not has_tracer(values) and getattr(values, "shape", None) == (count,)
    for k, exponents in enumerate(factor.monomials.exponents[:_TERMS_SHOWN]):
        number = f"{abs(values[k]):.6g}" if are_known else f"c[{k}]"
        if factor.exact and factor.exact[k].denominator < _LONG_DENOMINATOR:
            number = str(abs(factor.exact[k]))
        sign = "-" if are_known and values[k] < 0 else "+"
        words = [word for word in (number, _monomial_text(exponents, names)) if word != "1"]
        yield f"{sign} {'*'.join(words) or 1}"
    if count > _TERMS_SHOWN:
        yield f"+ … ({count} terms)"


def _check_exponents(exponents: Matrix, names: Sequence[str]) -> None:
    """Raise an error that names the first bad term, unless they make a homogeneous polynomial."""

    def term(k: int) -> str:
        return f"term {k}, {_monomial_text(exponents[k], names)},"

    is_natural = np.isfinite(exponents) & (exponents >= 0) & (exponents == np.rint(exponents))
    bad_terms = np.flatnonzero(~is_natural.all(axis=1))
    if bad_terms.size:
        k = bad_terms[0]
        kind = "negative" if exponents[k].min() < 0 else "fractional"
        raise ValueError(
            f"{term(k)} has a {kind} exponent; a polynomial has only 0, 1, 2, …, so multiply out "
            "its quotients and roots"
        )

    degrees = exponents.sum(axis=1)
    distinct_degrees, counts = np.unique(degrees, return_counts=True)
    usual = distinct_degrees[counts == counts.max()][-1]
    bad_terms = np.flatnonzero(degrees != usual)
    if bad_terms.size:
        k = bad_terms[0]
        raise ValueError(
            f"p is not homogeneous: {term(k)} has degree {degrees[k]:g}, but "
            f"{term(int(np.argmax(degrees == usual)))} has {usual:g}; give every term the same "
            "degree, with an extra variable if need be"
        )


def _checked_factor(exponents: Matrix, coefficients: Any, names: Sequence[str]) -> Factor:
    """Check a user's table, and return it as a factor of power 1."""
    _check_exponents(exponents, names)
    count = len(exponents)
    if coefficients is None:
        coefficients = np.ones(count)
    floats = real_vector(coefficients, "coefficients", count, ", one for each row of exponents")
    require_finite(floats, "coefficients")
    exact = None
    if not has_tracer(floats):
        if not floats.any():
            raise ValueError("every coefficient is zero; give a polynomial that is not")
        originals = np.asarray(coefficients, object).ravel()
        if all(isinstance(c, numbers.Rational) for c in originals):
            exact = [Fraction(int(c.numerator), int(c.denominator)) for c in originals]
    return Factor(
        monomials=Monomials(exponents.astype(np.int64)),
        power=1,
        coefficients=floats,
        exact=exact,
        single=_is_single(coefficients),
    )
