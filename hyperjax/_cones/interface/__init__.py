"""What the methods ask of a cone: blocks, their frames and scalings, and stacks of them."""
