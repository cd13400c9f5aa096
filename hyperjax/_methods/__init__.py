"""The methods. Each offers its stages, and leaves the loop and the checks to others."""
