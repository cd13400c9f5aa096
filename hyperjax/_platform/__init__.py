"""All that touches the machinery of JAX or of the machine: tracing, compiling, and threads.

A *plain call* is one that JAX is not tracing. A *member* is one problem of a `vmap`'s batch.

    loops, batching             loops and branches for NumPy and JAX alike, also under `vmap`
    precision, widening         float64 in a plain call, and inside a float32 trace
    kernels, jaxprs             compiling for plain calls, and comparing traced programs
    surrogates, refusal         derivatives that are taken from another function, or refused
    callback                    NumPy called from a trace
    devices, sharding, memory   where a solve runs, and whether it fits there
    blas, fork                  the threads of the process
    releases                    faults of jaxlib; `unpooled` and `lapack_pieces` avoid one of them
    messages                    warnings and errors about the user's set-up
"""
