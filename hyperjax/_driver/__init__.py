"""What runs any method: the loop, the limits, the history, and the way back to a `Solution`.

A *stage* is a method as the driver sees it (`_methods/stage.py`). A *plain call* is one that JAX is
not tracing. A solve goes down this list, and a trace skips what is marked "plain":

    placement.py   chooses the host or the accelerator (plain)
    low_rank.py    runs Burer and Monteiro's method, if that is chosen
    reduced.py     tries a smaller or better-posed problem in place of the user's (plain)
    attempts.py    lowers the problem, chooses its stages, and in a plain call retries a stall
    run.py         presolves, and hands the stages to one of the two loops
    eager.py       is the Python loop of a plain call; traced.py is the `while_loop` of a trace
    stages.py      holds what both loops do around a step
    answer.py      turns the final state into a `Solution`
"""
