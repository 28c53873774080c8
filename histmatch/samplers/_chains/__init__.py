"""What all chain samplers share: the driver, its moves, and their diagnostics."""
