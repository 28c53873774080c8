"""Calling a cheap model many thousands of times."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, Self

import numpy as np

from histmatch._errors import SimulatorError
from histmatch._types import Floats
from histmatch.analysis._shared.simulator import (
    BARE,
    open_runner,
    output_values,
    run_rows,
    settings_of,
)
from histmatch.problem.elements import element_names, parent_name
from histmatch.problem.labelling import has_axes
from histmatch.problem.targets import Target, labels_of
from histmatch.running.command import Command
from histmatch.running.runner import Runner, lacks_outputs
from histmatch.running.values import named
from histmatch.samplers.density.coordinates import Columns


@cache
def _positions(found: tuple[str, ...], wanted: tuple[str, ...]) -> list[int]:
    places = {name: k for k, name in enumerate(found)}
    return [places[name] for name in wanted]


class Model:
    """Gives the `outputs` of a function for many inputs. A ``with`` block ends its workers.

    A `Runner` makes the calls, except that a plain function is first tried directly: a record of
    each run would cost far more than a cheap model does. With no `outputs` named, they are all the
    numbers of the first good run. `error` says why the latest failed run failed.
    """

    def __init__(
        self,
        function: Any,
        inputs: Iterable[str],
        outputs: Sequence[str],
        options: Mapping[str, Any],
        targets: Mapping[str, Target] | None = None,
    ) -> None:
        self._targets = {name: t for name, t in (targets or {}).items() if labels_of(t)}
        self.function, self.inputs, self.outputs = function, list(inputs), tuple(outputs)
        self.options, self.calls, self.error = dict(options), 0, ""
        parents = {parent_name(column) for column in outputs}
        self._bare = parents.pop() if len(parents) == 1 else BARE
        self._runner: Runner | None = None
        with self:
            plain = not self._open().takes_seed and not isinstance(function, Command)
        asked = {name for name, value in options.items() if value} - {"vectorized"}
        self._direct = plain and asked <= ({"workers"} if options.get("workers") == 1 else set())

    def _open(self) -> Runner:
        if self._runner is None:
            self._runner = open_runner(
                self.function,
                self.inputs,
                self.options,
                required=self.outputs,
                bare_name=self._bare,
                targets=self._targets,
            )
        return self._runner

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        runner, self._runner = self._runner, None
        if runner is not None:
            runner.__exit__(*exception)

    def __call__(self, columns: Columns, seeds: Any = 0) -> Floats:
        """Return a row of outputs for each row of inputs: all NaN if that run failed."""
        columns = {name: columns[name] for name in self.inputs}
        count = len(columns[self.inputs[0]])
        self.calls += count
        values = None
        if self._direct:
            with suppress(Exception):  # the runner finds the rows at fault, and words the cause
                values = self._directly(columns, count)
        if values is None:
            values = self._by_runner(columns, count, seeds)
        if not np.isfinite(values).all():
            failed = ~np.isfinite(values).all(axis=1)
            where = {name: column[failed][:1].tolist()[0] for name, column in columns.items()}
            cause = self._causes.get(int(failed.argmax()), "an output is not a finite number")
            values[failed], self.error = np.nan, f"{cause}, at {where}"
        return values

    def _directly(self, columns: Columns, count: int) -> Floats:
        self._causes: dict[int, str] = {}
        if self.options.get("vectorized"):
            returned = self.function(**{name: column.copy() for name, column in columns.items()})
            parts = named(returned) or {self._bare: returned}
        else:
            results = []
            for row in settings_of(columns):
                result = self.function(**row)
                if not isinstance(result, float):
                    # Copies, since a model may fill the same buffers in its next call.
                    each = (named(result) or {self._bare: result}).items()
                    result = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in each}
                results.append(result)
            if isinstance(results[0], float):
                parts = {self._bare: results}
            else:
                parts = {name: [result[name] for result in results] for name in results[0]}
        if self._targets:
            lists = (part[:1] if isinstance(part, list) else [part] for part in parts.values())
            if parts.keys() - self._targets.keys() or any(
                has_axes(x) for each in lists for x in each
            ):
                self._direct = False
                raise ValueError("only a runner matches labels")
        # Masked and complex values would lose their meaning on the way to floats.
        arrays = {name: np.asanyarray(part) for name, part in parts.items()}
        arrays = {
            k: a for k, a in arrays.items() if type(a) is np.ndarray and a.dtype.kind in "biuf"
        }
        arrays = {name: array for name, array in arrays.items() if array.shape[:1] == (count,)}
        found = sum((element_names(name, array.shape[1:]) for name, array in arrays.items()), ())
        values = np.hstack([a.reshape(count, -1) for a in arrays.values()], dtype=float)
        self.outputs = self.outputs or found
        return values[:, _positions(found, self.outputs)]

    def _by_runner(self, columns: Columns, count: int, seeds: Any) -> Floats:
        ended = run_rows(self._open(), columns, np.broadcast_to(seeds, count).tolist())
        runs = sorted(ended, key=lambda run: run.id)
        good = [run for run in runs if run.status == "ok"]
        self._causes = {run.id: run.error for run in runs if run.error}
        if not good and (not self.outputs or any(lacks_outputs(r, self.outputs) for r in runs)):
            raise SimulatorError(f"the model cannot be used: {runs[0].error}")
        if not self.outputs:
            self.outputs = tuple(k for k, v in good[0].outputs.items() if not isinstance(v, str))
        return output_values(runs, self.outputs)
