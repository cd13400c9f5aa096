"""The predictor–corrector for the standard cones. `steps` is the method."""
