"""`Model` and `Stepper` as users write them, with their dynamics and trajectories."""
