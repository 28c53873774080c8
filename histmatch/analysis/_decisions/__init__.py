"""Choosing a decision that is good over a sample of what is uncertain."""
