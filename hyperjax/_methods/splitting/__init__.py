"""An accelerated operator splitting, for problems that are too large to factor at every step."""
