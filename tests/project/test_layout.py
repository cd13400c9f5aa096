"""Imports point one way, and what users have pickled opens."""

import ast
import collections
import graphlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hyperjax as hj
from hyperjax._cones.interface import oracles
from hyperjax._cones.interface.block import Block

PACKAGE = Path(hj.__file__).parent
ORDER = [
    "_arrays",
    "_platform",
    "_linalg",
    "_polynomials",
    "_cones",
    "_model",
    "_projectors",
    "_prepare",
    "_certify",
    "_methods",
    "_differentiate",
    "_driver",
    "_solve",
    "_project",
    "_radial",
    "_verify",
    "_formats",
    "_pickles",
    "_cvxpy",
    "_plot",
    "cvxpy",
    "plot",
    "_cli",
    "__main__",
]


def imports():
    """Each module, with the modules of the package that it imports anywhere."""
    paths = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {name: set() for name in paths if name != "hyperjax"}
    for name, found in graph.items():
        for node in ast.walk(ast.parse(paths[name].read_text())):
            if isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                found.update(each if each in paths else node.module for each in named)
        found.intersection_update(graph)
    return graph


def test_there_is_no_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100


def test_each_stage_imports_only_those_before_it():
    def stage(name):
        return ORDER.index(name.split(".")[1])

    assert not [(a, b) for a, found in imports().items() for b in found if stage(b) > stage(a)]


def test_no_two_classes_have_one_name():
    """A leading underscore does not tell them apart."""
    trees = [ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")]
    classes = [node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in counts.items() if count > 1]


def nodes_in(part):
    paths = [PACKAGE / part] if part.endswith(".py") else (PACKAGE / part).rglob("*.py")
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


@pytest.mark.parametrize(
    ("part", "protocol"),
    [
        ("_methods/first_order", oracles.FirstOrderOracles),
        ("_methods/recentered", oracles.BasicOracles),
        ("_methods/primal_dual", oracles.PrimalDualOracles),
        ("_methods/splitting", oracles.SplittingOracles),
        ("_projectors", oracles.MetricStructure),
        ("_prepare", oracles.BasicOracles),
        ("_certify", oracles.CertificateOracles),
        ("_differentiate.py", oracles.DerivativeOracles),
    ],
)
def test_each_part_asks_a_block_for_its_own_protocol_alone(part, protocol):
    asked = {
        node.attr
        for node in nodes_in(part)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).split(".")[-1] == "block"
    }
    assert asked & set(dir(Block)) <= {*dir(protocol), "costs", "witness"}  # for a candidate ray


def test_no_check_asks_which_class_a_block_is():
    def family(kind):
        return {kind.__name__}.union(*map(family, kind.__subclasses__()))

    calls = [node for node in nodes_in(".") if isinstance(node, ast.Call)]
    classes = [call.args[1] for call in calls if ast.unparse(call.func) == "isinstance"]
    comparisons = [node for node in nodes_in(".") if isinstance(node, ast.Compare)]
    classes += [test for test in comparisons if ast.unparse(test.left).startswith("type(")]
    named = {node.id for kind in classes for node in ast.walk(kind) if isinstance(node, ast.Name)}
    assert named and not named & family(Block)


def test_pickles_of_the_first_release_open():
    stored = (Path(__file__).parents[1] / "files" / "objects-0.1.0.pickle").read_bytes()
    problem, solution, cones, functions = pickle.loads(stored)
    assert solution.status == hj.Status.OPTIMAL and solution.method == "recentered"
    assert problem.P is None and functions == [hj.solve, hj.svec, hj.smooth_min]
    again = hj.solve(problem, warm_start=solution)
    assert again.objective == pytest.approx(solution.objective, abs=1e-5)
    for cone in cones:
        assert np.isfinite(cone.direction).all() and repr(pickle.loads(pickle.dumps(cone))) == repr(
            cone
        )


@pytest.mark.parametrize("release", ["3cdaf09", "2c74e74", "a772c02", "28f1f6d"])
def test_pickles_of_every_release_open(release):
    """Each holds every public name, and a sparse problem and its solution on each kind of cone."""
    stored = pickle.loads(
        (Path(__file__).parents[1] / f"files/objects-{release}.pickle").read_bytes()
    )
    assert all(found is getattr(hj, name) for name, found in stored["public"].items())
    for problem, solution in stored["solved"].values():
        assert solution.status == solution.likely_status == hj.Status.OPTIMAL
        again = hj.solve(problem, warm_start=solution)
        assert again.objective == pytest.approx(solution.objective, abs=1e-5)


def test_an_old_pickle_opens_before_hyperjax_is_imported():
    """Its first name is then that of a module which has since moved."""
    script = "import pickle; pickle.loads(b'chyperjax._backend.sparse\\nSparse\\n.')"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=PACKAGE.parent)
