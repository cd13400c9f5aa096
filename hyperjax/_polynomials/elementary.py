"""The elementary symmetric polynomial e_k, in logarithms, at any real or complex x of any length.

e_k is coefficient k of ∏(1 + t xᵢ), and coefficient n − k of ∏(xᵢ + t). The form with the lower
index, w = min(k, n − k), is used, and needs coefficients 0 to w. The first form is called *rising*.
t is replaced by ρt, with a ρ that keeps the coefficients in range.

Multiplying the factors out one by one takes n small steps, and loses every digit on a sorted
vector, whose negative half cancels against the positive one. Power sums and Newton's identities
have neither fault, but cannot cope with an entry that outweighs the rest. So the two are combined:

1. `_split` picks about 2w *heavy* entries: the largest in the rising form, else the smallest.
2. The other entries are *light*. Their factors are written as 1 + t yᵢ, and enter only through the
   first w power sums of y.
3. `_lane_polynomials` deals both kinds evenly over a few partial products, the *lanes*, in which
   signs cancel early. It multiplies the heavy factors out.
4. `_last_coefficient` multiplies the lanes together.

Numbers that could leave the range of floats are passed as a pair (m, s), which means m·exp(s).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array, Mask, Matrix, Scalar, Vector
from hyperjax._polynomials.power_sums import power_sums

# More lanes shorten the loop over the heavy entries, but each costs a product of two polynomials.
_LANES = 8
# So few entries cannot cancel much. They are multiplied out as they come, in one lane.
_SHORT = 12
# In a long vector, the heavy entries are first sought among the maxima of runs of this length.
_RUN = 64


class _HeavyAndLight(NamedTuple):
    """The division of x into heavy and light entries.

    If any entries are light, so are the last of `heavy` and all that tie with it. `is_counted` is
    false for those, so that no factor enters twice.
    """

    heavy: Vector  # their values; heaviest first, unless x is short
    is_counted: Mask  # for each of `heavy`; false if `is_light` has it too
    is_light: Mask | None  # for each entry of x; None if all are heavy
    rho: Scalar


def _form(n: int, k: int) -> tuple[int, bool]:
    """Return w, and whether the rising form is used."""
    return min(k, n - k), k <= n - k


def _heavy_count(n: int, w: int) -> int:
    """Return the least multiple of the lanes above 2w, or n if x has no more or is short.

    Any count of at least w gives e_k in exact arithmetic, so the rest only affects the rounding.
    `_split` takes ρ from the w-th heaviest entry, so that no light |ρyᵢ| exceeds 1. The further
    heavy entries are those that would come nearest to 1, and so have the largest powers.
    """
    return n if n <= _SHORT else min(n, _LANES * (2 * w // _LANES + 1))


def _heaviest(x: Vector, keys: Vector, count: int) -> tuple[Vector, Vector]:
    """Return the `count` largest keys in falling order, and their entries of x."""
    run = math.gcd(x.size, _RUN) if x.size > 4 * _RUN * count else 1
    if run == 1:
        top_keys, places = jax.lax.top_k(keys, count)
        return top_keys, x[places]
    # XLA would gather all of a sharded vector for `top_k`. But the largest keys lie in the runs
    # with the largest maxima, so only those runs are searched.
    _, top_runs = jax.lax.top_k(keys.reshape(-1, run).max(axis=1), count)
    top_keys, chosen = jax.lax.top_k(keys.reshape(-1, run)[top_runs].ravel(), count)
    places = top_runs[chosen // run] * run + chosen % run
    return top_keys, x[places]


def _magnitude(x: Array) -> Array:
    """Return |Re x| + |Im x|, with no derivative. It serves only to rank and to scale."""
    x = jax.lax.stop_gradient(x)
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def _or_one(size: Scalar) -> Scalar:
    return jnp.where(size > 0, size, 1)


def _light_part(x: Vector, is_light: Mask, rising: bool) -> Vector:
    """Return the y of the light factors 1 + t yᵢ, with 0 for the heavy entries.

    If the form is not rising, xᵢ + t = xᵢ(1 + t/xᵢ), and the caller must supply the factors xᵢ.
    """
    if rising:
        return jnp.where(is_light, x, 0)
    is_invertible = is_light & (x != 0)
    return jnp.where(is_invertible, 1 / jnp.where(is_invertible, x, 1), 0)


def _split(x: Vector, k: int) -> _HeavyAndLight:
    """Choose the heavy entries, and ρ."""
    n = x.size
    w, rising = _form(n, k)
    sizes = _magnitude(x)
    if n <= _SHORT:
        largest = _or_one(jnp.max(sizes))
        rho = 1 / largest if rising else largest
        return _HeavyAndLight(heavy=x, is_counted=jnp.ones(n, bool), is_light=None, rho=rho)

    count = _heavy_count(n, w)
    # The keys only rank the entries. Those that float32 cannot tell apart count as ties.
    keys = (sizes / _or_one(jnp.max(sizes)) * (1 if rising else -1)).astype(jnp.float32)
    top_keys, heavy = _heaviest(x, keys, count)
    # ρ is chosen so that in about w factors the term in t is the larger of the two.
    pivot = _magnitude(heavy)[w - 1]
    pivot = jnp.where(pivot > 0, pivot, _or_one(jnp.max(sizes)))
    rho = 1 / pivot if rising else pivot
    if count == n:
        return _HeavyAndLight(heavy=heavy, is_counted=jnp.ones(n, bool), is_light=None, rho=rho)

    is_light = keys <= top_keys[-1]
    # Many light entries may together outweigh the heavy ones. ρ then shrinks by the factor r that
    # solves r|Σy| + r²Σ|y|² = w. The power of t that dominates their product on |t| = r is about
    # t·d/dt log ∏(1 + t yᵢ) = tΣy − t²Σy² + …, and the left side bounds those first two terms.
    y = rho * _light_part(jax.lax.stop_gradient(x), is_light, rising)
    total = jnp.abs(jnp.sum(y))
    squares = jnp.sum(_magnitude(y) ** 2)
    rho *= jnp.minimum(1, 2 * w / (total + jnp.sqrt(total**2 + 4 * w * squares)))
    return _HeavyAndLight(
        heavy=heavy, is_counted=top_keys > top_keys[-1], is_light=is_light, rho=rho
    )


def _normalised(coefficients: Vector) -> tuple[Vector, Scalar]:
    """Return the coefficients as a pair (m, s) in which the largest of m has magnitude 1."""
    size = _or_one(jnp.max(_magnitude(coefficients)))
    return coefficients / size, jnp.log(size)


def _from_power_sums(sums: Vector) -> Vector:
    """Return coefficients 0 to w of ∏(1 + t yᵢ), from the first w power sums Pⱼ of y.

    Newton's identities give each from those before it: m·cₘ = P₁cₘ₋₁ − P₂cₘ₋₂ + P₃cₘ₋₃ − ….
    """
    w = sums.size
    signed_sums = sums * jnp.asarray((-1.0) ** np.arange(w), sums.real.dtype)

    def extend(newest_first: Vector, degree: Scalar) -> tuple[Vector, None]:
        coefficient = jnp.sum(signed_sums * newest_first[:w])[None] / degree
        return jnp.concatenate([coefficient, newest_first[:w]]), None

    start = jnp.asarray(np.arange(w + 1) == 0, sums.dtype)
    newest_first, _ = jax.lax.scan(extend, start, jnp.arange(1, w + 1, dtype=sums.real.dtype))
    return newest_first[::-1]


def _toeplitz(coefficients: Vector) -> Matrix:
    """Return the matrix whose row j is the polynomial times tʲ, cut at the same degree."""
    size = coefficients.size
    # Copies of period 2·size, read in rows that are one shorter, move right by one in each row.
    tiled = jnp.tile(jnp.pad(coefficients, (0, size)), size)
    return tiled[: size * (2 * size - 1)].reshape(size, -1)[:, :size]


def _lane_polynomials(
    split: _HeavyAndLight, light_sums: Vector | None, w: int, rising: bool
) -> tuple[Matrix, Scalar]:
    """Return each lane's coefficients 0 to w as a row, and the s of the lanes' product.

    Each lane starts as an equal share of the light factors' product, which is the series whose
    power sums are that share of `light_sums`. Then it takes in its heavy factors, one at a time.
    """
    heavy = split.heavy
    lanes = 1 if heavy.size <= _SHORT and light_sums is None else _LANES

    # Each heavy factor is constant + linear·t, scaled to magnitude 1. The factor 1 stands for an
    # entry that is not counted, and fills up the last round.
    ones = jnp.ones_like(heavy)
    constant = ones if rising else heavy
    linear = split.rho * (heavy if rising else ones)
    constant = jnp.where(split.is_counted, constant, 1)
    linear = jnp.where(split.is_counted, linear, 0)
    sizes = _magnitude(constant) + _magnitude(linear)
    padding = (0, -heavy.size % lanes)
    constant = jnp.pad(constant / sizes, padding, constant_values=1).reshape(-1, lanes, 1)
    linear = jnp.pad(linear / sizes, padding).reshape(-1, lanes, 1)

    start = jnp.asarray(np.arange(w + 1) == 0, heavy.dtype)
    log_scale = jnp.sum(jnp.log(sizes))
    if light_sums is not None:
        start, log_scale_of_start = _normalised(_from_power_sums(light_sums / lanes))
        log_scale += lanes * log_scale_of_start

    def multiply(products: Matrix, factors: tuple[Matrix, Matrix]) -> tuple[Matrix, None]:
        constants, linears = factors
        return constants * products + linears * jnp.pad(products[:, :-1], ((0, 0), (1, 0))), None

    polynomials, _ = jax.lax.scan(multiply, jnp.tile(start, (lanes, 1)), (constant, linear))
    return polynomials, log_scale


def _last_coefficient(lanes: Matrix) -> tuple[Scalar, Scalar]:
    """Return coefficient w of the lanes' product, as a pair (m, s)."""
    if len(lanes) == 1:
        return lanes[0, -1], 0.0

    def multiply(product: Vector, lane: Vector) -> tuple[Vector, Scalar]:
        return _normalised(product @ _toeplitz(lane))

    all_but_last, log_scales = jax.lax.scan(multiply, lanes[0], lanes[1:-1])
    return all_but_last @ lanes[-1, ::-1], jnp.sum(log_scales)


def scaled_mean(x: Vector, k: int) -> tuple[Scalar, Scalar]:
    """Return (m, s) with e_k(x)/C(n, k) = m·exp(s), where s is real. x is one vector, no stack."""
    n = x.size
    w, rising = _form(n, k)
    if w == 0:
        return _scaled_product(x)
    split = _split(x, k)
    light_sums = None
    if split.is_light is not None:
        light_sums = power_sums(split.rho * _light_part(x, split.is_light, rising), w)
    lanes, log_scale = _lane_polynomials(split, light_sums, w, rising)
    mantissa, log_scale_of_product = _last_coefficient(lanes)
    log_scale += log_scale_of_product
    if split.is_light is not None and not rising:  # `_light_part` left the factors xᵢ out
        phase, log_modulus = _scaled_product(jnp.where(split.is_light, x, 1))
        mantissa = mantissa * phase
        log_scale = log_scale + log_modulus
    return mantissa, log_scale - w * jnp.log(split.rho) - log_count(n, k)


def log_count(n: int, k: int) -> float:
    """Return log C(n, k), the logarithm of the number of terms of e_k."""
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _scaled_product(x: Vector) -> tuple[Scalar, Scalar]:
    """Return ∏xᵢ as a pair (m, s) with |m| = 1."""
    if jnp.iscomplexobj(x):
        log_product = jnp.sum(jnp.log(x))
        return jnp.exp(1j * log_product.imag), log_product.real
    sign = 1 - 2 * (jnp.sum(x < 0) % 2).astype(x.dtype)
    return sign, jnp.sum(jnp.log(jnp.abs(x)))


@functools.partial(jax.jit, static_argnums=1)  # so that its many callers share one trace
def log_mean(x: Vector, k: int) -> Scalar:
    """Return log(e_k(x)/C(n, k)), which is 0 at (1, …, 1)."""
    mantissa, log_scale = scaled_mean(x, k)
    return jnp.log(mantissa) + log_scale
