"""Chains on a density."""
