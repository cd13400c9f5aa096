"""An accelerated operator splitting, for problems that are too large to factor at every step.

Start at `halpern.py`, which is the iteration. `system.py` solves its least-squares half, and
`steps.py` groups iterations into rounds for the driver. `radial.py` makes an answer exactly
feasible, and `derivative.py` differentiates it.
"""
