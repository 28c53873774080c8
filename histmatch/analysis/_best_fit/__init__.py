"""The setting that fits best: `search.best_fit`, by the descents of `trust_region`."""
