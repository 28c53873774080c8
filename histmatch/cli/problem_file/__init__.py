"""A problem written as a TOML file, and the study that belongs to it."""

from histmatch.cli.problem_file.document import ProblemError
from histmatch.cli.problem_file.problem import ProblemFile

__all__ = ["ProblemError", "ProblemFile"]
