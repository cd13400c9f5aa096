"""No rule of a derivative lets a GPU multiply in TF32.

JAX traces a rule after the call has returned, and keeps what it has traced. So the process is new.
"""

import pytest
from fresh import printed

SCRIPT = r"""
import re, jax, jax.numpy as jnp, numpy as np, optax, hyperjax as hj

box = hj.Hyperbolic(lambda x: jnp.linalg.det(hj.smat(x)), hj.svec(np.eye(4)))
product = hj.Hyperbolic(jnp.prod, np.ones(4))
symmetric, derivative = hj.ElementarySymmetric(6, 3), hj.Derivative(hj.PSD(4))
standard = hj.Product(hj.Nonnegative(2), hj.SecondOrder(3), hj.PSD(3))

def solve(cone, **options):
    return lambda c: hj.solve(hj.Problem(c, cone, cone.direction[None], [1.0]), **options).x

def project(cone):
    return lambda v: hj.project(cone, v).x

def eigenvalues(cone):
    return cone.eigenvalues

def smooth_min(cone):
    return lambda v: hj.smooth_min(cone, v, 0.1)

def check(use, cone, **options):
    function = use(cone, **options)
    slope = jax.jit(jax.grad(lambda v: jnp.sum(function(v) ** 2)))
    lowered = slope.trace(np.ones(cone.dim, np.float32)).lower(lowering_platforms=("cuda",))
    products = re.findall(r"stablehlo\.dot_general.*", lowered.as_text())
    print(len(products), sum("[HIGHEST, HIGHEST]" not in product for product in products))
"""

CHECKS = {
    "methods": [
        "solve, standard, method='primal-dual'",
        "solve, standard, method='splitting'",
        "solve, hj.PSD(3), method='recentered', inner=optax.lbfgs()",
    ],
    "determinant": ["smooth_min, box", "eigenvalues, box", "solve, box"],
    "e_k": [
        "smooth_min, symmetric",
        "eigenvalues, symmetric",
        "eigenvalues, product",
        "project, hj.ElementarySymmetric(500, 3)",
    ],
    "spectral": [
        "smooth_min, derivative",
        "eigenvalues, derivative",
        "project, hj.PSD(3)",
        "solve, derivative",
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("group", CHECKS)
def test_every_product_of_a_gradient_has_the_highest_precision(group):
    script = SCRIPT + "\n".join(f"check({own})" for own in CHECKS[group])
    flags = "--xla_backend_optimization_level=0"
    counts = list(map(int, printed(script, JAX_ENABLE_X64="0", XLA_FLAGS=flags)))
    rough = dict(zip(CHECKS[group], counts[1::2], strict=True))
    assert sum(counts[::2]) and not any(rough.values()), rough
