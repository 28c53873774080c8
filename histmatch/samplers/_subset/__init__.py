"""Subset simulation, and the searches and estimates that rest on its levels."""
