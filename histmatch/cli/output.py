"""What a command hands back, and how it reaches the terminal or a script."""

import codecs
import dataclasses
import io
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_PLAIN = {"±": "+/-", "−": "-", "–": "-", "×": "x", "“": '"', "”": '"', "‘": "'", "’": "'"}


class Exit(IntEnum):
    """The exit codes."""

    DONE = 0
    REFUSED = 1
    USAGE = 2
    EMPTY = 3
    SIMULATOR = 4
    STUDY_FILE = 5
    BUG = 70
    INTERRUPTED = 130
    BROKEN_PIPE = 141
    TERMINATED = 143


@dataclasses.dataclass(frozen=True)
class Result:
    """A command's outcome: `text` for a person and `data` for a script.

    A `table` takes standard output for itself, and the text then goes to standard error.
    """

    text: str
    data: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    code: Exit = Exit.DONE
    table: "pd.DataFrame | None" = None


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lost = error.object[error.start : error.end]
    return "".join(_PLAIN.get(letter, ascii(letter)[1:-1]) for letter in lost), error.end


def tolerate_any_terminal() -> None:
    """Spell out the characters that the terminal's encoding lacks."""
    codecs.register_error("histmatch", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="histmatch")


@contextmanager
def standard_output_diverted() -> Iterator[None]:
    """Send what a simulator prints, also from compiled code or a worker, to standard error."""
    with ExitStack() as stack:
        with suppress(OSError):  # either descriptor may be closed
            kept = os.dup(1)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 1)
            os.dup2(2, 1)
        stack.callback(_flush_c_streams)
        stack.enter_context(redirect_stdout(sys.stderr))
        yield


def _flush_c_streams() -> None:
    # C holds its output back until the process exits, by when the descriptor is ours again.
    if os.name == "posix":
        import ctypes

        ctypes.CDLL(None).fflush(None)


def remark(text: str) -> None:
    """Print to standard error."""
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def _strict(value: object) -> object:
    """Return `value` in the types of strict JSON, which has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    if isinstance(value, Path):
        return str(value)
    return _strict(value.tolist()) if hasattr(value, "tolist") else value


def records(table: "pd.DataFrame") -> list[dict[Any, Any]]:
    """Return a table's rows, with its index if that has a name."""
    flat = table.reset_index(drop=table.index.name is None)
    return flat.astype(object).where(flat.notna(), None).to_dict("records")


def _print_table(table: "pd.DataFrame") -> None:
    import tempfile

    from histmatch.tables import write_table

    with tempfile.TemporaryDirectory() as folder:
        write_table(table, path := Path(folder, "table.csv"), bare=True)
        content = path.read_bytes()
    # What goes to a file or a pipe is data, so it is UTF-8 whatever the terminal is.
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(content.decode())
    else:
        sys.stdout.buffer.writelines(content.splitlines(keepends=True))


def emit(result: Result, warnings: list[str], *, as_json: bool) -> None:
    """Print a result."""
    if as_json:
        rows = {} if result.table is None else {"rows": records(result.table)}
        data = {**result.data, **rows, "exit_code": int(result.code)}
        data["warnings"] = list(dict.fromkeys([*data.get("warnings", []), *warnings]))
        print(json.dumps(_strict(data), allow_nan=False))
    elif result.table is not None:
        remark(result.text)
        _print_table(result.table)
    elif result.text:
        print(result.text)
    if sys.stdout is not None:
        sys.stdout.flush()
