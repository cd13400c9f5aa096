"""The dual of a cone."""
