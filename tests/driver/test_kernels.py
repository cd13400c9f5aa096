"""A trace compiles only what depends on traced data, and only what its caller reads."""

import jax
import numpy as np
import pytest
from fresh import printed

import hyperjax as hj
from hyperjax._model.options import Options
from hyperjax._prepare.foresight import Rays, possible_rays
from hyperjax._prepare.lowering import lower

COUNT = """
import jax, numpy as np, hyperjax as hj
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
{}
print(jax.jit(f).lower(argument).compile().as_text().count(" fusion("))
"""
# Each has about a twentieth fewer.
TRACES = {
    "a controller's QP with traced limits": (
        325,
        """
G, M = random.normal(size=(20, 8)), random.normal(size=(12, 8))
def f(h):
    solution = hj.solve(hj.Problem(np.ones(8), hj.Nonnegative(20), G=G, h=h, P=M.T @ M))
    return solution.x, solution.status
argument = np.ones(20)
""",
    ),
    "the gradients of a batch of SOCPs": (
        330,
        """
cone, G = hj.Product(*[hj.SecondOrder(4)] * 3), random.normal(size=(12, 5))
f = jax.vmap(jax.grad(lambda c: hj.solve(hj.Problem(c, cone, G=G, h=cone.direction)).x.sum()))
argument = np.ones((32, 5))
""",
    ),
    "a projection on a general cone": (
        480,
        """
f = lambda point: hj.project(hj.ElementarySymmetric(20, 5), point).x
argument = np.ones(20)
""",
    ),
}


@pytest.mark.slow
@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="the counts are of JAX 0.10")
@pytest.mark.parametrize(("most", "script"), TRACES.values(), ids=TRACES)
def test_the_kernels_of_a_trace(most, script):
    assert 100 < int(printed(COUNT.format(script))[0]) <= most


@pytest.mark.slow
def test_only_a_caller_who_reads_the_status_compiles_the_proof_of_a_ray(x64):
    def loops(read):
        def solve(G):
            return read(hj.solve(hj.Problem([1.0, 1], hj.Nonnegative(3), G=G, h=np.ones(3))))

        return jax.jit(solve).lower(np.ones((3, 2))).compile().as_text().count(" while(")

    assert loops(lambda found: (found.x, found.status)) == loops(lambda found: found.x) + 2


SIMPLEX = {"A": np.ones((1, 3)), "b": [1.0]}
THIN = np.array([[1.0, -1], [-1, 1 + 1e-9]])


@pytest.mark.parametrize(
    ("cone", "data", "infeasible", "unbounded"),
    [
        (hj.Nonnegative(3), SIMPLEX, False, False),
        (hj.Nonnegative(3), SIMPLEX | {"b": [-1.0]}, True, False),
        (hj.Nonnegative(3), {"A": [[1.0, -1, 1]], "b": [-1.0]}, False, True),
        (hj.Nonnegative(3), {"A": np.ones((2, 3)), "b": [1, 1 + 1e-9]}, True, False),
        (hj.Nonnegative(3), {"P": np.eye(3)}, False, False),
        (hj.Nonnegative(3), {"P": np.diag([1.0, 1, 0])}, False, True),
        (hj.Nonnegative(2), {"G": [[1.0, 0], [-1, 0]], "h": [1.0, 1]}, False, True),
        (hj.Nonnegative(2), {"G": [[1e9], [-1e-9]], "h": [1e9, -1.1e-9]}, True, False),
        (hj.Nonnegative(2), {"G": THIN, "h": [-1.0, -1]}, True, True),
        (hj.SecondOrder(3), {"A": [[1.0, 0, 0]], "b": [1.0]}, False, False),
        (hj.SecondOrder(3), {"A": [[1.0, 1, 0]], "b": [1.0]}, False, True),
        (hj.ElementarySymmetric(3, 2), SIMPLEX, False, False),
        (hj.ElementarySymmetric(3, 2), {"A": [[1.0, 1, -1]], "b": [1.0]}, False, True),
    ],
)
def test_which_rays_the_constants_rule_out(cone, data, infeasible, unbounded):
    width = np.shape(data["G"])[1] if "G" in data else cone.dim
    program = lower(hj.Problem(np.ones(width), cone, **data), None, Options(), False)[0].program
    assert possible_rays(program) == Rays(infeasible, unbounded)
