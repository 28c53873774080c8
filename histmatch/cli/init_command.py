"""The command that writes a first problem."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from histmatch._errors import InputError
from histmatch.cli.options import PROBLEM
from histmatch.cli.output import Result
from histmatch.cli.quoting import file_option

_MODEL = "example_model.py"


def init(
    path: Annotated[Path, Argument(help="A .toml file, or a folder to put it in.")] = PROBLEM,
) -> Result:
    """Write a commented example problem that runs as it stands.

    Its small simulator is written beside it. No file is ever replaced.
    """
    path = path.expanduser()
    problem = path if path.suffix.lower() == ".toml" else path / PROBLEM
    starter = Path(__file__).with_name("starter")
    model = problem.with_name(_MODEL)
    files = {problem: (starter / PROBLEM).read_bytes(), model: (starter / _MODEL).read_bytes()}
    if model.is_file() and model.read_bytes() == files[model]:
        del files[model]
    for file in files:
        if file.exists() or file.is_symlink():
            raise InputError(f"{file} exists, and was left as it is. Try `histmatch init FOLDER`.")
    problem.parent.mkdir(parents=True, exist_ok=True)
    for file, content in files.items():
        with file.open("xb") as stream:
            stream.write(content)
    option = file_option(problem)
    return Result(
        f"Wrote {' and '.join(map(str, files))}.\n"
        f"Next: `histmatch run{option}` to try it, or edit {problem} for your own simulator.",
        {"files": list(files)},
    )
