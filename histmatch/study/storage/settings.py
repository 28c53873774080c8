"""A study's settings as plain data, and back. Nothing here runs code from a file."""

import dataclasses
import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from histmatch._errors import HistmatchError, InputError
from histmatch.emulators import GaussianProcess, TorchProcess
from histmatch.matching.settings import Settings
from histmatch.problem.cube import naming
from histmatch.problem.declarations import input_from
from histmatch.problem.inputs import describe
from histmatch.problem.space import Space, cube_of
from histmatch.problem.target_table import TargetTable, covariance_matrix
from histmatch.problem.targets import target_data, target_from
from histmatch.samplers._draws import BUILT_IN
from histmatch.study.storage.file import Contents, newer

PLUGINS = ("emulator", "sampler")
_PROBLEM = ("inputs", "constraint", "targets")
_IN_FORCE = "cutoff_in_force"
_PROBES = 1024
_PLAIN = (
    "measure",
    "cutoff",
    "transforms",
    "stochastic",
    "max_outputs",
    "samples",
    "textbook",
    "timeouts_rule_out",
    "observed",
)
_STORABLE = {kind.__name__: kind for kind in (*BUILT_IN, GaussianProcess, TorchProcess)}


class Absent:
    """Stands in for an object that cannot be rebuilt, in a study opened only to be read."""

    def __init__(
        self, role: str, name: str, cause: HistmatchError | None = None, checksum: int | None = None
    ) -> None:
        self.role = role
        self.name = name
        self._cause = cause
        self.checksum = checksum

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Say what must be passed again, or installed."""
        raise self._cause or InputError(
            f"this study uses your own {self.role} ({self.name}), which a file cannot hold. "
            f"Pass it again: Study.open(path, {self.role}=...)."
        )

    __call__ = fit = predict = sample = refuse


def _as_stored(data: Any) -> Any:
    """Return `data` as it would come back from a file, free of tuples and numpy numbers."""
    return json.loads(json.dumps(data, default=lambda value: np.asarray(value).tolist()))


def encode_space(space: Space) -> dict[str, Any]:
    """Return the inputs, and a checksum of the constraint's verdicts on some fixed settings."""
    verdicts = None
    if isinstance(space.constraint, Absent):
        verdicts = space.constraint.checksum
    elif space.constraint is not None:
        # numpy promises that the raw stream, unlike a Generator's methods, will never change.
        bits = np.random.PCG64(0).random_raw((_PROBES, len(space)))
        verdicts = zlib.crc32(cube_of(space).allowed(bits / 2.0**64).tobytes())
    inputs = {name: describe(kind) for name, kind in space.items()}
    return {"inputs": inputs, "constraint": verdicts}


def encode_plugin(plugin: Any) -> dict[str, Any] | None:
    """Return a built-in emulator's or sampler's options, and only the name of any other."""
    if plugin is None:
        return None
    name = plugin.name if isinstance(plugin, Absent) else type(plugin).__name__
    if _STORABLE.get(name) is not type(plugin):
        return {"own": name}
    options = {f.name: getattr(plugin, f.name) for f in dataclasses.fields(plugin) if f.init}
    return {"kind": name, "options": _as_stored(options)}


def encode_settings(settings: Settings) -> dict[str, Any]:
    """Return all that can be stored of the settings."""
    table = TargetTable.of(settings.targets)
    stated = {
        "measurement_covariance": table.variance,
        "discrepancy_covariance": table.discrepancy_variance,
    }
    given = {key: getattr(settings, key) for key in stated}
    return {
        **encode_space(settings.space),
        "targets": {name: target_data(target) for name, target in settings.targets.items()},
        "emulator": encode_plugin(settings.emulator),
        "sampler": encode_plugin(settings.sampler),
        **{
            key: None
            if given[key] is None
            else covariance_matrix(key, given[key], table, own).tolist()
            for key, own in stated.items()
        },
        **{key: _as_stored(getattr(settings, key)) for key in _PLAIN},
    }


def stored_settings(contents: Contents) -> list[dict[str, Any]]:
    """Return every version of the settings, with its default for each option that came later."""
    versions = []
    for data in contents.numbered("settings"):
        data = {key: data[key] for key in _PROBLEM} | _options(
            Settings, data, (*_PROBLEM, _IN_FORCE)
        )
        for role in PLUGINS:
            if kind := (data[role] or {}).get("kind"):
                if kind not in _STORABLE:
                    raise newer(f"the {role} {kind}")
                data[role] = {
                    "kind": kind,
                    "options": _options(_STORABLE[kind], data[role]["options"]),
                }
        versions.append(data)
    return versions


def _options(kind: Any, stored: Mapping[str, Any], besides: tuple[str, ...] = ()) -> dict[str, Any]:
    fields = [
        f for f in dataclasses.fields(kind) if f.init and f.default is not dataclasses.MISSING
    ]
    if unknown := stored.keys() - {f.name for f in fields} - set(besides):
        raise newer(f"the option {min(unknown)!r}")
    return {f.name: stored.get(f.name, _as_stored(f.default)) for f in fields}


def settings_document(settings: Settings) -> dict[str, Any]:
    """Return what a file keeps: the settings as given, and the cutoff that they came to."""
    return encode_settings(settings) | {_IN_FORCE: settings.criterion.cutoff}


def load_settings(contents: Contents, own: Mapping[str, Any]) -> list[Settings]:
    """Rebuild every version of the settings. Format 1 had 3 as the default of ranked measures."""
    return [
        _decode(data, own, held.get(_IN_FORCE, None if data["measure"] == "multivariate" else 3.0))
        for data, held in zip(stored_settings(contents), contents.numbered("settings"), strict=True)
    ]


def _space(data: Mapping[str, Any], own: Mapping[str, Any]) -> Space:
    """Rebuild a space, with whichever of the user's priors and constraints are the stored ones."""
    spaces = own.get("spaces", ())
    inputs = {}
    for name, stored in data["inputs"].items():
        given = (space[name] for space in spaces if name in space)
        with naming(name):
            same = next((kind for kind in given if describe(kind) == stored), None)
            inputs[name] = same or input_from(stored, name)
    if data["constraint"] is None:
        return Space(inputs)
    for constraint in filter(None, [own.get("constraint"), *(each.constraint for each in spaces)]):
        with suppress(InputError):  # it may speak of inputs that only a later space has
            if encode_space(space := Space(inputs, constraint))["constraint"] == data["constraint"]:
                return space
    return Space(inputs, Absent("constraint", "a function", checksum=data["constraint"]))


def _decode(data: Mapping[str, Any], own: Mapping[str, Any], cutoff: float | None) -> Settings:
    """Rebuild settings, with the user's `own` spaces, emulator and sampler, or else `Absent`."""
    space = _space(data, own)
    options = {
        key: data[key] for key in (*_PLAIN, "measurement_covariance", "discrepancy_covariance")
    }
    for role in PLUGINS:
        stored = data[role]
        if stored is not None and "own" in stored:
            fits = type(own.get(role)).__name__ == stored["own"]
            options[role] = own[role] if fits else Absent(role, stored["own"])
        elif stored is not None:
            try:
                options[role] = _STORABLE[stored["kind"]](**stored["options"])
            except HistmatchError as error:  # such as a missing extra, or no GPU on this machine
                options[role] = Absent(role, stored["kind"], error)
    return Settings(
        space,
        {name: target_from(t) for name, t in data["targets"].items()},
        kept_cutoff=cutoff,
        **options,
    )
