"""Every generator's name."""

from collections.abc import Callable

from benchmarks.case import Case
from benchmarks.control import closed_loop
from benchmarks.general_cones import (
    curved_first_derivative,
    first_derivative_of_orthant,
    normal_matrix,
    normal_vector,
    planted_hyperbolic,
    relaxed_matrix,
)
from benchmarks.graphs import max_cut, rotations
from benchmarks.layers import layer
from benchmarks.matrix_models import matrix_model
from benchmarks.polynomials import expanded_determinant, most_trees, table, tree_projection
from benchmarks.rates import centred
from benchmarks.roots import d_optimal, log_elementary
from benchmarks.scripts import script
from benchmarks.standard_cones import planted
from benchmarks.structured_models import complex_sdp, structured_model
from benchmarks.twins import binding_bounds, black_boxes, overlapping

GENERATORS: dict[str, Callable[..., Case]] = {
    "planted": planted,
    "centred": centred,
    "first_derivative_of_orthant": first_derivative_of_orthant,
    "curved_first_derivative": curved_first_derivative,
    "normal_vector": normal_vector,
    "normal_matrix": normal_matrix,
    "planted_hyperbolic": planted_hyperbolic,
    "relaxed_matrix": relaxed_matrix,
    "black_boxes": black_boxes,
    "binding_bounds": binding_bounds,
    "overlapping": overlapping,
    "matrix_model": matrix_model,
    "max_cut": max_cut,
    "rotations": rotations,
    "structured_model": structured_model,
    "complex_sdp": complex_sdp,
    "d_optimal": d_optimal,
    "log_elementary": log_elementary,
    "table": table,
    "expanded_determinant": expanded_determinant,
    "tree_projection": tree_projection,
    "most_trees": most_trees,
    "script": script,
    "layer": layer,
    "closed_loop": closed_loop,
}
