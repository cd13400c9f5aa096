"""The predictor–corrector. `steps` is the method."""
