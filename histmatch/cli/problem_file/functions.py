"""Loading a Python function that a problem file names."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

from histmatch._errors import SimulatorError, listing, suggest
from histmatch.cli.problem_file.document import Section


def _import_file(path: Path) -> ModuleType:
    """Import a script as Python would run it: able to import the files beside it."""
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    importlib.invalidate_caches()
    # Under its own name, workers can import it too; but it must not displace another module.
    name = path.stem
    spec = importlib.util.find_spec(name) if name.isidentifier() and name != "__main__" else None
    if spec is None or spec.origin != str(path):
        name = f"_problem_{name.replace('.', '_')}"
    spec = importlib.util.spec_from_loader(name, loader := SourceFileLoader(name, str(path)))
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    return module


def _own_traceback(error: BaseException) -> str:
    """Format an error without the frames of the machinery that imported the user's file."""
    told = traceback.TracebackException.from_exception(error)
    machinery = (__file__, importlib.__file__, "<frozen ")
    told.stack[:] = [frame for frame in told.stack if not frame.filename.startswith(machinery)]
    return "".join(told.format()).rstrip()


def file_of_function(section: Section) -> Path | None:
    """Return the file of the section's `function`; None if it names an installed module."""
    source, _, name = section.data["function"].rpartition(":")
    if not source or not name.isidentifier():
        raise section.error('name a file and a function in it: "model.py:simulate".', "function")
    path = section.path("function", source if source.endswith(".py") else f"{source}.py").resolve()
    installed = not source.endswith(".py") and all(map(str.isidentifier, source.split(".")))
    if not path.is_file() and not installed:
        beside = [other.name for other in path.parent.glob("*.py")]
        raise section.error(f"there is no file {path}.{suggest(path.name, beside)}", "function")
    return path if path.is_file() else None


def load_function(section: Section) -> Callable[..., object]:
    """Return the section's `function`: ``file.py:name``, or ``package.module:name``."""
    path = file_of_function(section)
    source, _, name = section.data["function"].rpartition(":")
    try:
        module = importlib.import_module(source) if path is None else _import_file(path)
    except (Exception, SystemExit) as error:
        raise SimulatorError(
            f"{section.where('function')}: {source} could not be loaded.\n\n{_own_traceback(error)}"
        ) from None
    found = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in found:
        hint = suggest(name, found) or f" It has {listing(found) or 'none'}."
        raise section.error(f"{source} has no function {name!r}.{hint}", "function")
    function: Callable[..., object] = found[name]
    return function
