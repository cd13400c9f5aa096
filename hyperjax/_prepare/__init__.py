"""From the user's problem to the equilibrated task that a method is given."""
