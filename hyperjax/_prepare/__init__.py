"""From the user's problem to the scaled task that a method is given.

A solve takes these steps. They change no array's shape after lowering, so they also run in a trace.
Burer and Monteiro's method takes the first, and then builds its own program and units.

    rounding.py    blanks the rows that hold only rounding
    lowering.py    states the `Problem` as a `Program` (`program.py`) over stacked blocks
    presolve.py    switches off idle rows and scales the program, with the help of
                   `equilibration.py`, `sizes.py` and `parts.py`
    foresight.py   finds the rays that a trace's constants rule out, from the unscaled program
    task.py        holds the scaled program with its projector and settings

A plain call may solve another problem in place of the user's. `_driver/reduced.py` does that, and
checks the answer on the original. It tries the first three below before the solve, unless there is
an e or a margin, and the last after a failure. `reduction.py` has the records of the first three.

    chordal.py     splits a large sparse PSD block, with the help of `cliques.py`
    faces.py       gives an interior to a PSD block that lacks one, with the help of `exposing.py`
    repeats.py     subtracts an equality from a row that nearly repeats it
    redundancy.py  reconciles redundant equalities that disagree in their last digits

`box.py` reads the bounds on single variables from a linear program.
"""
