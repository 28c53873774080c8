"""Words of a suggested command, written so that the user's shell takes them as they are."""

import os
import re
import shlex
from pathlib import Path

from histmatch.cli.options import PROBLEM


def quoted(word: str, *, always: bool = False) -> str:
    """Return a word in quotes, if it needs them or `always`.

    On Windows these are double ones, the only kind that both cmd.exe and PowerShell know.
    """
    if os.name != "nt":
        safe = shlex.quote(word)
        return f"'{word}'" if always and safe == word else safe
    if not always and re.fullmatch(r"[\w./\\:-]+", word):
        return word
    return '"' + word.replace('"', '""') + '"'


def file_option(problem: Path) -> str:
    """Return what a command needs after it to name a problem file: nothing, for the usual one."""
    return "" if problem == PROBLEM else f" -f {quoted(str(problem))}"
