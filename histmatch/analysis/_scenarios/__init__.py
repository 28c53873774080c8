"""Scenario discovery: a region, or labelled runs, as a few boxes that a person can read."""
