"""The first-order path: a radial method with no Hessian, for very large general cones.

Start at `steps.py`, which is the method. `start.py` gives its metric and first point, `boundary.py`
its model of the cone's boundary, and `central_path.py` what its derivatives need.
"""
