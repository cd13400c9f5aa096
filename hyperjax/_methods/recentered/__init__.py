"""AGM, with e and the inner product chosen afresh in every round. `rounds` is the method."""
