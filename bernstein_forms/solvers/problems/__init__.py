"""What users call: `linear` and `nonlinear`, which share `base`, and `eigenmodes`."""
