"""What starting a program takes on Windows, which looks in other places and parses its own way."""

import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

WINDOWS = sys.platform == "win32"
BATCH = (".bat", ".cmd")
PROGRAMS = (".com", ".exe", *BATCH)
"""The endings of the files that can be started, in the order in which cmd.exe tries them."""

_PLAIN = re.compile(r"[\w#$*+./:?@\\-]+")


def spellings(name: str) -> list[str]:
    """Return the names that a program's file may have: on Windows, ``model`` is ``model.exe``."""
    if not WINDOWS or name.lower().endswith(PROGRAMS):
        return [name]
    return [*(name + ending for ending in PROGRAMS), name]


def find_program(name: str, folder: Path, path: str) -> str | None:
    """Return a program's file, as cmd.exe would find it from a `folder` with this PATH."""
    places: Iterable[Path] = [folder]
    if not os.path.dirname(name):
        places = [folder, *(folder / entry.strip('"') for entry in path.split(";") if entry)]
    files = (place / spelling for place in places for spelling in spellings(name))
    startable = (file for file in files if file.suffix.lower() in PROGRAMS)
    return next((os.path.normpath(file) for file in startable if os.path.isfile(file)), None)


def command_line(
    args: Sequence[str], folder: Path, environment: Mapping[str, str]
) -> tuple[Sequence[str] | str, dict[str, str]]:
    """Return the command and the environment that start a program in `folder`.

    Windows itself would search the parent's folder and PATH, and only for an ``.exe``. It would
    also hand a batch file's arguments to cmd.exe unquoted, where ``&`` begins another command.
    """
    environment = {name.upper(): value for name, value in environment.items()}
    program = find_program(args[0], folder, environment.get("PATH", "")) or args[0]
    if not program.lower().endswith(BATCH):
        return [program, *args[1:]], environment
    words = []
    for place, word in enumerate([program, *args[1:]]):
        if "\n" in word or "\r" in word:
            raise OSError(0, "a batch file cannot take an argument with a line break")
        if _PLAIN.fullmatch(word):
            words.append(word)
            continue
        text = word.replace('"', '""')
        if "%" in text:  # nothing escapes it, but a variable's value is not expanded again
            environment[f"HISTMATCH_ARGUMENT_{place}"] = text
            text = f"%HISTMATCH_ARGUMENT_{place}%"
        words.append(f'"{text}"')
    shell = os.path.join(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "cmd.exe")
    return f'"{shell}" /d /v:off /s /c "{" ".join(words)}"', environment


def short_path(path: str) -> str:
    """Return a path by its short names, which have no accents, if the disk keeps such names."""
    if sys.platform == "win32":
        import ctypes

        buffer = ctypes.create_unicode_buffer(32768)
        if ctypes.windll.kernel32.GetShortPathNameW(path, buffer, len(buffer)):
            return buffer.value if buffer.value.isascii() else path
    return path
