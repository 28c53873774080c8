"""The exact Gaussian process and its compiled loops."""
