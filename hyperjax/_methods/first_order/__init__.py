"""The radial method with no Hessian. `steps` is the method."""
