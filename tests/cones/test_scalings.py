"""The oracles of stacks of blocks, in both namespaces, against their barriers in many digits."""

import functools

import mpmath
import numpy as np
import pytest

import hyperjax as hj
from hyperjax._cones.dual.block import DualBlock
from hyperjax._cones.interface.stacked import stack_cone
from tests.cones.test_barriers import CASES as BARRIERS
from tests.cones.test_barriers import power
from tests.cones.test_cones import CASES as HYPERBOLIC

TARGET = 0.3
CASES = BARRIERS | {
    name: (HYPERBOLIC[name].make, lambda s, p=HYPERBOLIC[name].p: mpmath.log(p(s)))
    for name in (
        "second_order",
        "rotated",
        "psd",
        "hermitian",
        "symmetric",
        "derivative",
        "hermitian derivative",
    )
}
CASES["quadratic"] = (
    HYPERBOLIC["quadratic"].make,
    lambda s: mpmath.log(-HYPERBOLIC["quadratic"].p(s)),
)
QUICK = (
    "exponential",
    "power",
    "root of psd",
    "root of a product",
    "second_order",
    "rotated",
    "psd",
    "hermitian",
)
STACKS = [(name, count) for name in QUICK for count in (1, 2)] + [
    pytest.param(name, 2, marks=pytest.mark.slow) for name in CASES if name not in QUICK
]


@functools.cache
def stack_named(name, count):
    """The block, the map to its coordinates, and each member's barrier in them."""
    cones, logs = [CASES[name][0]()] * count, [CASES[name][1]] * count
    if name == "power" and count > 1:
        cones[1], logs[1] = hj.Power([0.5, 0.375, 0.125], 2), power([0.5, 0.375, 0.125])
    (stack,) = stack_cone(hj.Product(*cones))[0].stacks
    assert stack.count == count
    back = np.linalg.inv(stack_cone(cones[0])[1].to_scipy().toarray())
    return stack, [
        lambda s, log=log: log(list(mpmath.matrix(back) * mpmath.matrix(s))) for log in logs
    ]


def along(log, s, *ways):
    """The mixed derivative, by central differences."""
    with mpmath.workdps(80):
        step, found = mpmath.mpf("1e-13"), 0
        for corner in np.ndindex((2,) * len(ways)):
            signs = [1 - 2 * k for k in corner]
            moves = (sum(map(mpmath.fmul, signs, column)) for column in zip(*ways, strict=True))
            found += np.prod(signs).item() * log(
                [v + step * m for v, m in zip(map(mpmath.mpf, s), moves, strict=True)]
            )
        return float(found / (2 * step) ** len(ways))


def oracles(block, s, other, u, positions):
    frame, one = block.frame(s), np.ones(())
    z, (central, before) = (
        (frame.gradient() + block.frame(other).gradient()) / 2,
        block.central(s, one),
    )
    pair, inside = block.pair(s, z, 1e-3 * one, before)
    outside = block.standard | ~block.pair(s, z - 3 * central, 1e-3 * one, before)[1]
    scaling = block.scaling(s, z, pair)
    metric, units = scaling.metric, np.eye(s.shape[1])[:, None] + 0 * s
    # Nesterov and Todd's corrector, and a dual cone's, is the third derivative only on the path.
    on_path = block.standard or isinstance(block, DualBlock)
    bent = block.scaling(s, central, before) if on_path else scaling
    return {
        "z": z,
        "gradients": (scaling.gradient, frame.gradient(), central),
        "H": frame.hessian(units).transpose(1, 0, 2),
        "W": scaling.scale(units).transpose(1, 0, 2),
        "dz": TARGET * central - (central if on_path else z) - bent.scale(u),
        "corrector": bent.predict(u, TARGET * one).corrector,
        "low": scaling.predict(u, TARGET * one).low.min(),
        "reach": (scaling.inverse_step(u, z)[0].max(), scaling.inverse_step(s, -2 * z)[0].max()),
        "tested": inside & outside,
        "undone": metric.inverse_hessian(metric.hessian(u)),
        "forms": [
            (metric.matrix(flag), metric.entries(positions, flag), metric.diagonal(flag))
            for flag in (False, True)
        ],
        "split": [metric.split(flag) for flag in (False, True) if block.split_rank],
        "approximation": metric.approximation(),
    }


def whole(diagonal, rows, signs):
    return diagonal[..., None] * np.eye(diagonal.shape[1]) + np.einsum(
        "kbi,kbj->bij", signs * rows, rows
    )


@pytest.mark.parametrize(("name", "count"), STACKS)
def test_the_oracles_agree_with_the_barrier(name, count, run):
    (stack, logs), random = stack_named(name, count), np.random.default_rng(0)
    block, e = stack.block, np.asarray(stack.direction())
    s, other = e + 0.1 * random.uniform(-1, 1, (2, *e.shape))
    u, w = random.standard_normal(e.shape) - 1.5 * e, random.standard_normal(e.shape)
    positions = random.integers(block.dim, size=(count, 4))
    found = run(oracles, block, s, other, u, positions)
    H, W, close = found["H"], found["W"], functools.partial(np.testing.assert_allclose, atol=1e-7)

    for k, log in enumerate(logs):
        bend = np.linalg.solve(H[k], found["dz"][k])
        expected = [along(log, s[k], *ways) for ways in ([u[k]], [u[k], w[k]], [u[k], bend, w[k]])]
        close([g[k] @ u[k] for g in found["gradients"]], expected[0], rtol=1e-7, atol=0)
        close(-u[k] @ H[k] @ w[k], expected[1], 1e-7, atol=0)
        # A table's third derivative is taken by differences, and in NumPy a black box's too.
        rough = 1e-3 if name in ("quadratic", "root of a black box", "root of a table") else 1e-7
        close(2 * found["corrector"][k] @ w[k], expected[2], rough, atol=0)
    close(np.einsum("bij,bj->bi", W, s), found["z"], atol=1e-8)
    close(found["undone"], u)
    assert found["tested"].all() and np.linalg.eigvalsh(W).min() > 0

    for (matrix, entries, diagonal), expected in zip(
        found["forms"], (W, np.linalg.inv(W)), strict=True
    ):
        close(matrix, expected)
        close(entries, [own[np.ix_(at, at)] for own, at in zip(expected, positions, strict=True)])
        close(diagonal, expected.diagonal(axis1=1, axis2=2))
    for terms, expected in zip(found["split"], (W, np.linalg.inv(W)), strict=False):
        close(whole(*terms), expected)
    assert len(found["approximation"][1]) == block.approximation_rank
    near = whole(*found["approximation"])
    assert np.linalg.eigvalsh(near).min() > 0
    if block.is_low_rank:
        close(near, W)

    def is_inside(t):
        """A barrier is real all the way to the boundary, and no further."""
        with mpmath.workdps(40):
            lines = (s + share * t * u for share in np.linspace(0.05, 1, 20))
            values = (
                log(list(map(mpmath.mpf, v)))
                for at in lines
                for log, v in zip(logs, at, strict=True)
            )
            return not any(map(mpmath.im, values))

    inverse_step, of_z = found["reach"]
    assert is_inside((1 - 1e-9) / inverse_step) and not is_inside(1.15 / inverse_step)
    assert 2 - 1e-9 <= of_z == pytest.approx(2, rel=0.06)
    assert found["low"] <= -0.8 * inverse_step
