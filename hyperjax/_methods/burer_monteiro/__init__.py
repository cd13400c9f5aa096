"""Burer and Monteiro's method: one large PSD matrix as R Rᴴ, for a thin R."""
