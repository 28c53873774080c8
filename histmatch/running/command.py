"""An external program as a simulator."""

import itertools
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from histmatch._errors import InputError, InputTypeError, check_choice, hinted, suggest
from histmatch.running.calls import LOST, ProgramError, Stopped, one_line
from histmatch.running.disks import is_file, passing, patiently
from histmatch.running.programs import STDERR, STDOUT, Lease, execute, failure
from histmatch.running.readers import FORMATS, MOST_BYTES, read_outputs
from histmatch.running.templates import Template, check_fields

PathLike: TypeAlias = str | os.PathLike[str]

_SCRIPTS = (".py", ".r", ".jl", ".sh", ".m", ".pl", ".rb", ".js", ".jar", ".ps1")
_TEMPLATE_ENDINGS = (".template", ".tmpl", ".tpl")


def _text(what: str, given: object) -> str:
    if isinstance(given, str | os.PathLike):
        return str(os.fspath(given))
    raise InputTypeError(f"{what} must be a text or a path; got {given!r:.80}.")


def _argument(what: str, given: object) -> str:
    number = isinstance(given, int | float) and not isinstance(given, bool)
    return str(given) if number else _text(what, given)


def _inside(what: str, given: object) -> str:
    path = Path(os.path.normpath(_text(what, given)))
    if path.anchor or not path.parts or path.parts[0] == "..":
        raise InputError(
            f"{what} must be a name inside the run's own folder, like 'out.json', or runs would "
            f"overwrite one another; got {given!r}."
        )
    return str(path)


def _sources(what: str, given: Any, base: Path) -> dict[str, Path]:
    """Return the source of each file, by its name in the run's folder."""
    given = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(given, Iterable):
        raise InputTypeError(f"{what} must be a list of paths or a dict of them; got {given!r}.")
    sources: dict[str, Path] = {}
    for name, source in given.items() if isinstance(given, Mapping) else ((None, s) for s in given):
        path = base / os.path.expanduser(_text(f"each of {what}", source))
        if not os.path.exists(path):
            near = os.listdir(path.parent) if os.path.isdir(path.parent) else []
            raise InputError(
                f"{what} takes paths of files, and {str(path)!r:.300} does not exist."
                f"{suggest(path.name, near)}"
            )
        if name is None:
            marked = what == "templates" and path.suffix in _TEMPLATE_ENDINGS
            name = path.stem if marked else path.name
        name = _inside(f"a name in {what}", name)
        if name in sources or name in (STDOUT, STDERR):
            raise InputError(f"two files would be called {name!r}; give {what} as {{name: path}}.")
        sources[name] = path
    return sources


class Command:
    """An external program as a simulator. Each run gets a fresh folder, and no shell is involved.

    In arguments, templates and `env`, ``{name}`` stands for an input at full precision,
    ``{name:12.5f}`` for a formatted one, ``{run}`` for the run's id, ``{seed}`` for its seed and
    ``{base}`` for `base`. Other braces are left alone; ``{{name}}`` gives the text ``{name}``.

    Parameters
    ----------
    args
        The program and its arguments, as a list. The program, and arguments that name a script
        or an executable in `base`, may be relative to `base`.
    templates
        Files to fill in and write to each run's folder: paths, which lose an ending
        ``.template``, ``.tmpl`` or ``.tpl``, or a dict from the new name to the path.
    copy
        Files or folders to copy there unchanged, given in the same way.
    outputs
        The file that the program writes in its folder, or a list of them; by default, standard
        output is read.
    format
        ``"json"``, ``"csv"``, ``"name-value"`` or ``"netcdf"``; by default the ending and contents
        decide.
    folder
        Where the runs' folders are made.
    keep
        ``"all"`` keeps every run's folder; ``"logs"`` keeps only the logs of a run whose program
        ended well and whose outputs could be read.
    env
        Environment variables to add.
    base
        The folder that relative paths start from; by default the current one.

    Examples
    --------
    >>> model = Command(["./model", "--rate", "{rate}"], outputs="out.json")  # doctest: +SKIP
    >>> model(rate=0.1)  # doctest: +SKIP
    {'peak': 612.0}
    """

    @hinted
    def __init__(
        self,
        args: Sequence[PathLike | float],
        *,
        templates: Mapping[str, PathLike] | Iterable[PathLike] | PathLike = (),
        copy: Mapping[str, PathLike] | Iterable[PathLike] | PathLike = (),
        outputs: Sequence[PathLike] | PathLike | None = None,
        format: str | None = None,
        folder: PathLike = "runs",
        keep: str = "all",
        env: Mapping[str, PathLike | float] | None = None,
        base: PathLike = ".",
    ) -> None:
        if isinstance(args, str | bytes) or not isinstance(args, Sequence) or not args:
            raise InputTypeError(
                "a Command takes a list of the program and its arguments, like "
                f"['./model', '--rate', '{{rate}}'], since no shell splits it; got {args!r:.80}."
            )
        if env is not None and not isinstance(env, Mapping):
            raise InputTypeError(f"env must be a dict like {{'MODE': 'fast'}}; got {env!r:.80}.")
        self._base = Path(os.path.abspath(os.path.expanduser(_text("base", base))))
        self._folder = self._base / os.path.expanduser(_text("folder", folder))
        self._format = None if format is None else check_choice("format", format, FORMATS)
        self._keep = check_choice("keep", keep, ("all", "logs"))
        given = outputs if isinstance(outputs, list | tuple) else [outputs]
        names = [STDOUT] if outputs is None else [_inside("outputs", name) for name in given]
        if not names:
            raise InputError("outputs lists no file; leave it out to read standard output.")
        if format == "netcdf" or any(name.endswith(".nc") for name in names):
            from histmatch.tables.netcdf import xarray_module

            xarray_module()  # before any run is spent
        self._outputs = [Template(name, "outputs") for name in dict.fromkeys(names)]
        self._copies = _sources("copy", copy, self._base)
        for path in self._copies.values():
            if self._folder.resolve().is_relative_to(path.resolve()):
                raise InputError(f"copy names {str(path)!r}, which holds the runs' own folder.")
        self._templates = {
            name: (_read_template(path), _mode_for(path))
            for name, path in _sources("templates", templates, self._base).items()
        }
        self._env = {
            _text("a name in env", name): Template(_argument(f"env[{name!r}]", value), "env")
            for name, value in (env or {}).items()
        }
        self._args = [Template(_argument("an argument", arg), "the arguments") for arg in args]

    @property
    def folder(self) -> Path:
        """The folder that holds the runs' folders."""
        return self._folder

    def __repr__(self) -> str:
        return f"Command({[arg.text for arg in self._args]!r})"

    def __call__(self, /, **inputs: Any) -> Any:
        """Try the program once, in a folder named ``trial``, and return its outputs."""
        check_command(self, [name for name in inputs if name not in ("run", "seed")], here=True)
        return run_command(self, {"run": 0, "seed": 0} | inputs, "trial")

    def _provides(self, name: str) -> bool:
        """Whether a relative path belongs to the run's own folder."""
        own = [*self._templates, *self._copies, *(name.text for name in self._outputs)]
        return any(Path(name).is_relative_to(path) for path in own)

    def _locate(self, word: str, *, program: bool) -> str:
        """Make absolute a path to something that can be run, since runs start elsewhere."""
        if self._provides(word):
            return os.path.join(".", word) if program and not os.path.dirname(word) else word
        path = os.path.join(self._base, os.path.expanduser(word))
        if program:
            local = os.path.dirname(word) or (is_file(path) and not shutil.which(word))
            return path if local else word
        if not is_file(path):
            return word
        # Some file systems mark every file executable, so that mark alone proves little.
        runnable = word.lower().endswith(_SCRIPTS) or (
            Path(word).suffix in ("", ".exe", ".x") and os.access(path, os.X_OK)
        )
        return path if runnable else word

    def _fields(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        return {"base": str(self._base), **inputs}

    def _output_names(self, inputs: Mapping[str, Any]) -> list[str]:
        return [_inside("outputs", name.fill(self._fields(inputs))) for name in self._outputs]

    def _fill(self, folder: Path, inputs: Mapping[str, Any]) -> None:
        for name, source in self._copies.items():
            _copy(source, folder / name)
        # An old result, copied in with a folder, must not pass for this run's.
        for name in self._output_names(inputs):
            (folder / name).unlink(missing_ok=True)
        for name, (template, mode) in self._templates.items():
            content = template.fill(self._fields(inputs)).encode("utf-8", "surrogateescape")
            _new_file(folder / name, mode).write_bytes(content)

    def _read(self, folder: Path, name: str) -> Any:
        if not is_file(folder / name):
            written = {*os.listdir(folder)} - {name, STDOUT, STDERR, *self._templates}
            hint = suggest(name, written)
            raise failure(f"the program did not write {name!r}{hint and '.' + hint}", folder)
        try:
            outputs = patiently(lambda: read_outputs(folder / name, self._format))
        except (OSError, ValueError, RecursionError) as error:
            reason = str(error).replace(f"{folder}{os.sep}", "")
            lost = LOST * passing(error)
            raise failure(f"{lost}{name!r} could not be read: {reason}", folder) from None
        if isinstance(outputs, dict) and not outputs:
            raise failure(f"no outputs were found in {name!r}", folder)
        return outputs


def texts_sent(command: Command) -> list[Template]:
    """Return the texts through which inputs reach the program."""
    files = [template for template, _ in command._templates.values()]
    return [*command._args, *files, *command._env.values()]


def keeps_all(command: Command) -> bool:
    """Tell whether a run's output files stay."""
    return command._keep == "all"


def check_command(command: Command, inputs: Collection[str], *, here: bool) -> bool:
    """Refuse what would fail in every run; return whether the seed is used."""
    used = check_fields([*texts_sent(command), *command._outputs], inputs)
    program = command._args[0]
    if here and not program.fields() and not command._provides(program.text):
        path = command._locate(program.text, program=True)
        search = command._env["PATH"].text if "PATH" in command._env else None
        if shutil.which(path, path=search) is None:
            if os.path.isfile(path):
                raise InputError(
                    f"{path!r} is not executable. Run chmod +x on it, or put its interpreter "
                    "first in the list."
                )
            split = " Each argument is an item of its own." if " " in program.text else ""
            raise InputError(
                f"the program {program.text!r} is neither on the PATH nor in "
                f"{str(command._base)!r}.{split}"
            )
    return "seed" in used and "seed" not in inputs


def run_label(run: int) -> str:
    """Name the folder of a run's first attempt."""
    return f"run-{run:05d}"


@contextmanager
def _blaming_the_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ProgramError(one_line(f"{LOST}the run's folder could not be used: {error}")) from None


def prepare_folder(command: Command, inputs: Mapping[str, Any], label: str) -> Path:
    """Make a new folder named after `label`, with the copies and the filled templates."""
    with _blaming_the_disk():
        for attempt in itertools.count(1):
            folder = command.folder / (label if attempt == 1 else f"{label}-{attempt}")
            patiently(lambda: command.folder.mkdir(parents=True, exist_ok=True))
            with suppress(FileExistsError):
                patiently(folder.mkdir)
                break
        patiently(lambda: command._fill(folder, inputs))
    return folder


def launch(
    command: Command,
    inputs: Mapping[str, Any],
    folder: Path,
    timeout: float | None = None,
    lease: Lease | None = None,
    defaults: Mapping[str, str] | None = None,
) -> None:
    """Run the program in a prepared folder."""
    values = command._fields(inputs)
    added = {name: template.fill(values) for name, template in command._env.items()}
    environment = {**(defaults or {}), **os.environ, "PWD": str(folder), **added}
    with _blaming_the_disk():
        args = [command._locate(command._args[0].fill(values), program=True)]
        for arg in command._args[1:]:
            word = arg.fill(values)
            args.append(command._locate(word, program=False) if word == arg.text else word)
        execute(args, folder, environment, timeout, lease)


def read_folder(command: Command, inputs: Mapping[str, Any], folder: Path) -> Any:
    """Return the outputs in a run's folder.

    Of several files, one with bare numbers gives them its name, and one that repeats a name of an
    earlier file puts its own before that: ``lake.time``.
    """
    with _blaming_the_disk():
        files = {name: command._read(folder, name) for name in command._output_names(inputs)}
    if len(files) == 1:
        return files.popitem()[1]
    merged: dict[str, Any] = {}
    for name, outputs in files.items():
        stem = Path(name).with_suffix("").as_posix()
        for key, value in outputs.items() if isinstance(outputs, dict) else [(stem, outputs)]:
            merged[f"{stem}.{key}" if key in merged else key] = value
    return merged


def tidy_folder(
    command: Command,
    folder: Path,
    spared: Collection[str] = (),
    uncollected: Mapping[str, Any] | None = None,
) -> None:
    """Delete what the command does not keep. What cannot be deleted costs no result.

    Given the inputs of a run that is `uncollected`, its output files stay too.
    """
    outputs = [] if uncollected is None else command._output_names(uncollected)
    kept = {STDOUT, STDERR, *spared, *(Path(name).parts[0] for name in outputs)}
    with suppress(OSError):
        for path in folder.iterdir() if command._keep == "logs" else ():
            if path.name in kept:
                continue
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)


def run_command(
    command: Command,
    inputs: Mapping[str, Any],
    label: str,
    timeout: float | None = None,
    lease: Lease | None = None,
    defaults: Mapping[str, str] | None = None,
    then: Callable[[Path, Any], None] = lambda folder, outputs: None,
) -> Any:
    """Run the program in a new folder named after `label`, and return its outputs.

    `then` is called with the folder and the outputs.
    """
    if lease is not None and lease.visible() and lease.released():
        raise Stopped
    folder = prepare_folder(command, inputs, label)
    launch(command, inputs, folder, timeout, lease, defaults)
    outputs = read_folder(command, inputs, folder)
    tidy_folder(command, folder)
    then(folder, outputs)
    return outputs


def _mode_for(source: Path) -> int:
    """Return the mode to ask for a file made from `source`; the umask has the last word."""
    return 0o777 if source.stat().st_mode & 0o111 else 0o666


def _new_file(path: Path, mode: int) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.touch(mode)
    return path


def _copy(source: Path, target: Path, *, dated: bool = False) -> None:
    """Copy a file or a folder. The files of a folder keep their dates, which `make` goes by."""
    if source.is_dir():
        target.mkdir(parents=True, exist_ok=True)
        for child in source.iterdir():
            _copy(child, target / child.name, dated=True)
    else:
        shutil.copyfile(source, _new_file(target, _mode_for(source)))
    if dated:
        status = source.stat()
        os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))


def _read_template(path: Path) -> Template:
    if not path.is_file() or path.stat().st_size > MOST_BYTES:
        raise InputError(
            f"the template {str(path)!r} must be a file of at most {MOST_BYTES // 2**20} MB; use "
            "copy= for folders and data."
        )
    try:
        # Undecodable bytes and line ends pass through as they are.
        return Template(path.read_bytes().decode("utf-8", "surrogateescape"), path.name)
    except OSError as error:
        raise InputError(f"the template {str(path)!r} cannot be read: {error.strerror}.") from None
