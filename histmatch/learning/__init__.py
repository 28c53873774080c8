"""Runs in, models and their tested errors out. No stored wave depends on anything here."""
