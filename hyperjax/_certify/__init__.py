"""The tests of an optimum and of a ray, for every method and for `hyperjax verify`."""
