"""The cone of det(Vᵀ diag(x) V)."""
