"""Joining tables of results to the runs that a study knows."""

from histmatch.study.results.joins import Told
from histmatch.study.results.reconciliation import KnownRuns, TellOptions, reconcile

__all__ = ["KnownRuns", "TellOptions", "Told", "reconcile"]
