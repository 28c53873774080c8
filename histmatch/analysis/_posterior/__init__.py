"""The posterior of a study, a log density or a model with data."""
