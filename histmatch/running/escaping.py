"""A folder's path, written so that a program's input file reads it back as it is.

A user's name may put an accent, a space or an apostrophe in it, and Windows puts backslashes.
"""

import html
import json
import re
import shlex
from pathlib import PurePath, PureWindowsPath

from histmatch.running.windows import BATCH, short_path

_MARKUP = (".xml", ".html", ".xsl")
_SHELL = (".sh", ".bash")
_YAML = (".yaml", ".yml")
_BACKSLASHES = (".py", ".r", ".jl", ".js", ".toml", ".pl", ".rb", ".lua")
_UNICODE = (".py", ".r", ".jl", ".js", ".toml", *_YAML)
_CLOSED_TEXT = re.compile(r"""'[^']*'|"(?:\\.|[^"\\])*"|[^'"]+""")


def _open_quote(line: str) -> str:
    """Return the quote that the start of a line leaves open, or nothing."""
    end = 0
    while closed := _CLOSED_TEXT.match(line, end):
        end = closed.end()
    return line[end : end + 1]


def path_in(path: PurePath, ending: str, line: str) -> str:
    """Return a path as it must be written in a file with this `ending`, after a start of a `line`.

    Its separators are forward slashes, which Windows takes too, except in a batch file.
    """
    if ending == ".json":
        return json.dumps(path.as_posix())[1:-1]
    if ending in _MARKUP:
        return html.escape(path.as_posix()).encode("ascii", "xmlcharrefreplace").decode()
    if isinstance(path, PureWindowsPath) and not str(path).isascii() and ending not in _UNICODE:
        # The file is written as UTF-8, and its reader may well use the system's code page.
        path = PureWindowsPath(short_path(str(path)))
    if ending in BATCH:
        return str(path).replace("%", "%%")
    return _quoted(path.as_posix(), ending, _open_quote(line))


def _quoted(text: str, ending: str, quote: str) -> str:
    """Return a text for the inside of a `quote`, in the language of a file's `ending`."""
    if ending in _SHELL:
        if quote == '"':
            return re.sub(r'([$`"\\])', r"\\\1", text)
        return text.replace("'", r"'\''") if quote else shlex.quote(text)
    if not quote:
        return text
    if ending in _BACKSLASHES or (ending in _YAML and quote == '"'):
        return text.replace("\\", "\\\\").replace(quote, f"\\{quote}")
    return text.replace(quote, quote * 2)  # as in Fortran, MATLAB, CSV and YAML
