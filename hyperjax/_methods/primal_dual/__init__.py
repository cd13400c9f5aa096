"""Mehrotra's predictor–corrector on the homogeneous embedding, for every cone.

Start at `steps.py`, which is the method as the driver sees it. It draws on the other files:

- The formulas, which decide nothing: `newton.py` finds a direction, by the linear equations of
  `system.py`, and `line_search.py` moves along it. `start.py` makes the first iterate.
- The policy: `phases.py` says what a step aims at, `endgame.py` when to centre and stop,
  `recovery.py` what to do after a bad step, `goals.py` what is being searched for, and
  `ranking.py` which point to keep.

`centring.py` is a second stage built on the same formulas. It finds one point of the central path.
"""
