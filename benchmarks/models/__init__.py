"""Seeded CVXPY models, on which hyperjax's claims are compared with Clarabel's and SCS's."""
