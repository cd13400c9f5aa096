"""The oracles of any hyperbolicity cone, from the derivatives of log p."""
