"""For each of these rules of presolve and of the primal–dual method, a case that needs it."""

import dataclasses

import numpy as np
import pytest
from oracles import assert_certified

import hyperjax as hj
from hyperjax._driver.run import Call, run_stages
from hyperjax._methods.primal_dual import centring, ranking
from hyperjax._model.options import Options
from hyperjax._prepare.lowering import lower

SEEDS = range(12)


def steps_of(make):
    """The mean over the seeds. Each solve must be certified."""
    problems = [make(np.random.default_rng(seed)) for seed in SEEDS]
    solutions = [hj.solve(problem) for problem in problems]
    for problem, solution in zip(problems, solutions, strict=True):
        assert_certified(problem, solution)
    return np.mean([solution.stats.rounds for solution in solutions])


def on_a_slice(random, cone):
    """A bounded problem whose variables have different units."""
    n, e = cone.dim, cone.direction
    A, units = np.vstack([e, random.normal(size=(n // 3, n))]), 10 ** random.uniform(-2, 2, n)
    c = random.normal(size=n) * units
    return hj.Problem(c, cone, A * units, A @ e, -np.diag(units), np.zeros(n))


def test_the_diagonal_of_P_scales_the_variables():
    def make(random):
        M = random.normal(size=(12, 8)) * 10 ** random.uniform(-6, 6, 8)
        return hj.Problem(-M.T @ random.normal(size=12), hj.Nonnegative(8), P=M.T @ M)

    assert steps_of(make) <= 12


def test_a_stiff_P_sets_the_size_of_the_duals():
    def make(random):
        M, c = 1e4 * random.normal(size=(12, 8)), 1e-6 * random.normal(size=8)
        return hj.Problem(c, hj.Nonnegative(8), np.ones((1, 8)), [1.0], P=M.T @ M)

    assert steps_of(make) <= 10


def test_high_powers_of_small_numbers_do_not_set_the_scales():
    def make(random):
        t, ones = random.uniform(0, 1, 40) ** 3, np.ones((40, 1))
        V, f = np.vander(t, 12), np.sin(5 * t)
        G = np.block([[V, -ones], [-V, -ones]])
        return hj.Problem(np.eye(13)[-1], hj.Nonnegative(80), G=G, h=np.r_[f, -f])

    assert steps_of(make) <= 40


def test_bounds_of_one_count_beside_a_tiny_right_side():
    def make(random):
        c, A, b = random.normal(size=8), random.normal(size=(2, 8)), 1e-10 * random.normal(size=2)
        return hj.Problem(
            c, hj.Nonnegative(16), A, b, np.vstack([np.eye(8), -np.eye(8)]), np.ones(16)
        )

    assert steps_of(make) <= 10


def test_an_LP_without_an_interior_is_centred_only_once():
    def make(random):
        rows = random.normal(size=(3, 8))
        G, h = np.vstack([rows, -rows, -np.eye(8)]), np.r_[rows.sum(1), -rows.sum(1), np.zeros(8)]
        return hj.Problem(random.uniform(1, 2, 8), hj.Nonnegative(14), G=G, h=h)

    assert steps_of(make) <= 9


def test_a_centred_point_replaces_one_with_a_smaller_gap():
    assert steps_of(lambda random: on_a_slice(random, hj.PSD(6))) <= 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("hinf3", 56.9),  # short steps must stay further from the boundary than long ones
        ("hinf8", 116),  # x is huge, so centring must leave the dual residual
    ],
)
def test_an_ill_posed_SDP(data, name, published):
    problem = hj.read(data / f"sdplib/{name}.dat-s")
    solution = hj.solve(problem)
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(published, rel=1e-2)


def centred(problem, mu):
    """The stage behind `smoothing=mu`, in NumPy."""
    lowered, shapes = lower(problem, None, Options(warm_start=hj.solve(problem)), host=True)
    (x, y, z), program = lowered.hints.warm, lowered.program
    lowered = dataclasses.replace(
        lowered,
        program=dataclasses.replace(program, c=program.c / mu),
        hints=lowered.hints._replace(warm=(x, y / mu, z / mu)),
    )
    with np.errstate(all="ignore"):
        return run_stages(
            lowered, shapes, (centring.STAGE,), Call(Options(max_gradients=100), False, 0.0)
        )


def test_smoothing_finds_the_centre_of_a_face(x64):
    for seed in SEEDS:
        cone, c = hj.PSD(6), np.random.default_rng(seed).normal(size=21)
        problem = hj.Problem(c, cone, [cone.direction, np.eye(21)[0]], [1.0, 0.0])
        assert centred(problem, 0.01).status == hj.Status.OPTIMAL


def test_smoothing_ends_where_rounding_keeps_its_steps_from_shrinking(x64):
    for seed in SEEDS:
        found = centred(on_a_slice(np.random.default_rng(seed), hj.PSD(6)), 1e-11)
        assert found.status == hj.Status.OPTIMAL and found.stats.rounds <= 25


@pytest.mark.parametrize("reason", ["both are certified", "an e was given", "the cone is general"])
def test_a_feasible_point_is_not_given_up_for_a_better_one_outside(reason, monkeypatch):
    """Rounding seldom offers such a point, so one is made: a real step's, with one flag changed."""
    offers, keep = [], ranking.keep
    monkeypatch.setattr(ranking, "keep", lambda *given: offers.append(given) or keep(*given))
    cone = hj.ElementarySymmetric(3, 2) if reason == "the cone is general" else hj.Nonnegative(3)
    e = np.ones(3) if reason == "an e was given" else None
    hj.solve(hj.Problem([1.0, 2, 4], cone, [np.ones(3)], [3.0]), e, method="primal-dual")
    task, old, _, new, *_ = offers[-1]
    is_certified = np.bool_(reason == "both are certified")
    old = old._replace(certified=is_certified)
    outside = new._replace(feasible=np.False_, certified=is_certified)
    held = ranking.Best(merit=np.float64(1e3), feasible=np.True_)
    assert not keep(task, old, held, outside, np.float64(0), np.False_)[2]
