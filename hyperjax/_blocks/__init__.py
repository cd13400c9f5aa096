"""What a method sees of a cone: its blocks, and their oracles."""
