"""A program's run: filling its folder, starting it there, and reading its outputs."""

import glob
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from histmatch._errors import InputError, suggest
from histmatch.running.calls import ProgramError, Stopped, one_line
from histmatch.running.disks import is_file, passing, patiently
from histmatch.running.output_files import merged
from histmatch.running.programs import STDERR, STDOUT, Lease, execute, failure
from histmatch.running.readers import read_outputs
from histmatch.running.shortages import DISK, LOST, Excuse, failed, shortage_in_error
from histmatch.running.stamps import STAMP, Stamp, as_stored, digest_of_path, digest_of_texts
from histmatch.running.templates import Template, check_fields
from histmatch.running.windows import BATCH, WINDOWS, find_program, spellings

_SCRIPTS = (".py", ".r", ".jl", ".sh", ".m", ".pl", ".rb", ".js", ".jar", ".ps1", *BATCH)


def inside(what: str, name: str) -> str:
    """Tidy a relative path, and refuse one that leaves the run's folder."""
    path = Path(os.path.normpath(name))
    if path.anchor or not path.parts or path.parts[0] == "..":
        raise InputError(
            f"{what} must be a name inside the run's own folder, like 'out.json', or runs would "
            f"overwrite one another; got {name!r}."
        )
    return str(path)


def run_label(run: int) -> str:
    """Name the folder of a run's first attempt."""
    return f"run-{run:05d}"


@contextmanager
def blaming_the_disk() -> Iterator[None]:
    """Turn an error of the disk into the failure of a run that is lost."""
    try:
        yield
    except OSError as error:
        lost = failed(f"the run's folder could not be used: {error}", LOST)
        raise ProgramError(one_line(lost)) from None


def _excuse(error: Exception) -> Excuse | None:
    """Return the excuse, if it was the machine that kept an output from being read."""
    from histmatch.tables.text import TruncatedError  # workers must not load pandas

    # An output that this process has no room for is whole, and another may read it.
    if passing(error) or isinstance(error, MemoryError):
        return LOST
    return DISK if isinstance(error, TruncatedError) else shortage_in_error(error)


@dataclass(frozen=True)
class Recipe:
    """What stands behind a `Command`: its checked arguments, and the steps of a run."""

    args: list[Template]
    templates: dict[str, tuple[Template, int]]
    copies: dict[str, Path]
    outputs: list[Template]
    format: str | None
    folder: Path
    keep: str
    env: dict[str, Template]
    base: Path

    def __call__(self, /, **inputs: object) -> object:
        """Try the program once, in a folder named ``trial``, and return its outputs."""
        self.check([name for name in inputs if name not in ("run", "seed")], here=True)
        return self.run({"run": 0, "seed": 0} | inputs, "trial")

    def texts_sent(self) -> list[Template]:
        """Return the texts through which inputs reach the program."""
        files = [template for template, _ in self.templates.values()]
        return [*self.args, *files, *self.env.values()]

    def check(self, inputs: Collection[str], *, here: bool) -> bool:
        """Refuse what would fail in every run; return whether the seed is used."""
        used = check_fields([*self.texts_sent(), *self.outputs], inputs)
        program = self.args[0]
        if here and not program.fields() and not self._provides(*spellings(program.text)):
            path = self._locate(program.text, program=True)
            if not self._startable(path):
                if os.path.isfile(path):
                    remedy = "Put" if WINDOWS else "Run chmod +x on it, or put"
                    raise InputError(
                        f"{path!r} is not executable. {remedy} its interpreter first in the list."
                    )
                split = " Each argument is an item of its own." if " " in program.text else ""
                raise InputError(
                    f"the program {program.text!r} is neither on the PATH nor in "
                    f"{str(self.base)!r}.{split}"
                )
        return "seed" in used and "seed" not in inputs

    def stamp(self, study: str | None, inputs: Mapping[str, object]) -> Stamp:
        """Return the stamp of a folder that is made now.

        It covers what decides a result. How results are read, and where the project and Python
        lie, may change.
        """
        words = [self._portable(arg.text) for arg in self.args]
        env = {name: self._portable(value.text) for name, value in self.env.items()}
        parts = {"the command": digest_of_texts([words, env, sorted(self.templates | self.copies)])}
        for name, (template, _) in self.templates.items():
            parts[f"the template of {name}"] = digest_of_texts(template.text)
        for name, path in (self._programs() | self.copies).items():
            with suppress(PermissionError, FileNotFoundError):  # a program need not be readable
                parts[name] = patiently(partial(digest_of_path, path))
        return Stamp(study, as_stored(inputs), parts, str(self.base))

    def shows_inputs(
        self, folder: Path, inputs: Mapping[str, object], names: Iterable[str]
    ) -> bool:
        """Tell whether a folder holds the templates as filled with `inputs`, and so all `names`."""
        shown: set[str] = set()
        for name, (template, _) in self.templates.items():
            path = folder / name
            if is_file(path) and patiently(path.read_bytes) == self._filled(name, inputs):
                shown.update(field for field, _ in template.fields())
        return shown.issuperset(names)

    def prepare(self, inputs: Mapping[str, object], label: str, study: str | None) -> Path:
        """Make a new folder named after `label`, with its stamp, copies and filled templates."""
        with blaming_the_disk():
            for attempt in itertools.count(1):
                folder = self.folder / (label if attempt == 1 else f"{label}-{attempt}")
                patiently(lambda: self.folder.mkdir(parents=True, exist_ok=True))
                with suppress(FileExistsError):
                    patiently(folder.mkdir)
                    break
            stamp = self.stamp(study, inputs)
            patiently(lambda: self._fill(folder, inputs))
            patiently(lambda: stamp.write(folder))
        return folder

    def launch(
        self,
        inputs: Mapping[str, object],
        folder: Path,
        timeout: float | None = None,
        lease: Lease | None = None,
        defaults: Mapping[str, str] | None = None,
    ) -> None:
        """Run the program in a prepared folder."""
        values = self._fields(inputs)
        added = {name: template.fill(values) for name, template in self.env.items()}
        environment = {**(defaults or {}), **os.environ, "PWD": str(folder), **added}
        with blaming_the_disk():
            args = [self._locate(self.args[0].fill(values), program=True)]
            for arg in self.args[1:]:
                word = arg.fill(values)
                args.append(self._locate(word, program=False) if word == arg.text else word)
            execute(args, folder, environment, timeout, lease)

    def read(self, inputs: Mapping[str, object], folder: Path) -> object:
        """Return the outputs in a run's folder; those of several files are `merged`."""
        with blaming_the_disk():
            names = self._output_names(inputs, folder)
            files = {name: self._read(folder, name) for name in names}
        if len(files) == 1:
            return files.popitem()[1]
        try:
            return merged(files)
        except InputError as error:
            raise failure(str(error), folder) from None

    def tidy(
        self,
        folder: Path,
        spared: Collection[str] = (),
        uncollected: Mapping[str, object] | None = None,
    ) -> None:
        """Delete what the command does not keep. What cannot be deleted costs no result.

        Given the inputs of a run that is `uncollected`, its output files stay too.
        """
        with suppress(OSError):
            outputs = [] if uncollected is None else self._output_names(uncollected, folder)
            kept = {STDOUT, STDERR, *spared, *(Path(name).parts[0] for name in outputs)}
            for path in folder.iterdir() if self.keep == "logs" else ():
                if path.name in kept:
                    continue
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path, ignore_errors=True)
                else:
                    path.unlink(missing_ok=True)

    def run(
        self,
        inputs: Mapping[str, object],
        label: str,
        timeout: float | None = None,
        lease: Lease | None = None,
        defaults: Mapping[str, str] | None = None,
        then: Callable[[Path, object], None] = lambda folder, outputs: None,
        study: str | None = None,
    ) -> object:
        """Run the program in a new folder named after `label`, and return its outputs.

        `then` is called with the folder and the outputs.
        """
        if lease is not None and lease.visible() and lease.released():
            raise Stopped
        folder = self.prepare(inputs, label, study)
        self.launch(inputs, folder, timeout, lease, defaults)
        outputs = self.read(inputs, folder)
        self.tidy(folder, spared=() if study is None else (STAMP,))
        then(folder, outputs)
        return outputs

    def _portable(self, text: str) -> str:
        """Return an argument without what depends on where the project and Python are."""
        if text == sys.executable:
            return "{python}"
        return text.replace(f"{self.base}{os.sep}", "{base}/")

    def _programs(self) -> dict[str, Path]:
        """Return the user's own scripts and executables that the arguments name."""
        found = {}
        for place, arg in enumerate(self.args):
            word = arg.text.replace("{base}", str(self.base))
            path = self._locate(word, program=place == 0)
            if word == sys.executable or not (os.path.isabs(path) and is_file(path)):
                continue
            # An installed program, such as /bin/sh, may differ from node to node.
            installed = not Path(path).is_relative_to(self.base) and not _is_script(path)
            if (place == 0 or _runnable(path)) and not installed:
                found[self._portable(word).removeprefix("{base}/")] = Path(path)
        return found

    def _filled(self, name: str, inputs: Mapping[str, object]) -> bytes:
        """Return the content of the file that a template makes."""
        template, _ = self.templates[name]
        text = template.fill(self._fields(inputs), Path(name).suffix.lower())
        return text.encode("utf-8", "surrogateescape")

    def _startable(self, program: str) -> bool:
        """Whether a program is found, by its path or on the PATH that its runs get."""
        search = self.env["PATH"].fill(self._fields({})) if "PATH" in self.env else None
        if WINDOWS:
            return find_program(program, self.folder, search or os.environ["PATH"]) is not None
        return shutil.which(program, path=search) is not None

    def _provides(self, *names: str) -> bool:
        """Whether one of some relative paths belongs to the run's own folder."""
        own = [*self.templates, *self.copies, *(name.text for name in self.outputs)]
        return any(Path(name).is_relative_to(path) for path in own for name in names)

    def _locate(self, word: str, *, program: bool) -> str:
        """Make absolute a path to something that can be run, since runs start elsewhere."""
        if self._provides(*(spellings(word) if program else [word])):
            return os.path.join(".", word) if program and not os.path.dirname(word) else word
        path = os.path.join(self.base, os.path.expanduser(word))
        if program:
            file = next(filter(is_file, spellings(path)), None)
            local = os.path.dirname(word) or (file and not self._startable(word))
            return (file or path) if local else word
        return path if is_file(path) and _runnable(path) else word

    def _fields(self, inputs: Mapping[str, object]) -> dict[str, object]:
        return {"base": self.base, **inputs}

    def _output_names(self, inputs: Mapping[str, object], folder: Path) -> list[str]:
        """Return the names of the output files. A pattern that matches none stands for itself."""
        names = []
        for template in self.outputs:
            name = inside("outputs", template.fill(self._fields(inputs)))
            wild = "*" in template.text or "?" in template.text
            names += (self._matches(name, folder) if wild else []) or [name]
        return list(dict.fromkeys(names))

    def _matches(self, pattern: str, folder: Path) -> list[str]:
        """Return the files that fit a pattern, but for hidden ones, logs and the run's inputs."""
        found = patiently(lambda: glob.glob(pattern, root_dir=folder))
        given = {STDOUT, STDERR, *self.templates, *self.copies}
        return sorted(name for name in found if name not in given and is_file(folder / name))

    def _fill(self, folder: Path, inputs: Mapping[str, object]) -> None:
        for name, source in self.copies.items():
            _copy(source, folder / name)
        # An old result, copied in with a folder, must not pass for this run's.
        for name in self._output_names(inputs, folder):
            if os.path.lexists(folder / name):  # Windows refuses a pattern that matches nothing
                (folder / name).unlink()
        for name, (_, mode) in self.templates.items():
            content = self._filled(name, inputs)
            _new_file(folder / name, mode).write_bytes(content)

    def _read(self, folder: Path, name: str) -> object:
        if not is_file(folder / name):
            written = {*os.listdir(folder)} - {name, STAMP, STDOUT, STDERR, *self.templates}
            hint = suggest(name, written)
            raise failure(f"the program did not write {name!r}{hint and '.' + hint}", folder)
        try:
            outputs = patiently(lambda: read_outputs(folder / name, self.format))
        except (OSError, ValueError, RecursionError, MemoryError) as error:
            reason = str(error).replace(f"{folder}{os.sep}", "") or "out of memory"
            raise failure(f"{name!r} could not be read: {reason}", folder, _excuse(error)) from None
        if isinstance(outputs, dict) and not outputs:
            raise failure(f"no outputs were found in {name!r}", folder)
        return outputs


def _is_script(path: str) -> bool:
    return path.lower().endswith(_SCRIPTS)


def _runnable(path: str) -> bool:
    # Some file systems mark every file executable, so that mark alone proves little.
    endings = (".exe",) if WINDOWS else ("", ".exe", ".x")
    executable = Path(path).suffix.lower() in endings and os.access(path, os.X_OK)
    return executable or _is_script(path)


def mode_for(source: Path) -> int:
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
        shutil.copyfile(source, _new_file(target, mode_for(source)))
    if dated:
        status = source.stat()
        os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))
