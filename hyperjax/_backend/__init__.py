"""What all else stands on: arrays, sparse matrices, the machine, and compiled code."""
