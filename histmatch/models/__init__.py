"""Fitted models of outputs, as immutable data. They predict, and never fit."""
