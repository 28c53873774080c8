"""The Gaussian process on GPyTorch."""
