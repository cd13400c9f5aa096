"""What the user states and gets back: the problem, the options, the solution."""
