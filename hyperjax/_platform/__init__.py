"""All that touches the machinery of JAX or of the machine: tracing, compiling, and threads."""
