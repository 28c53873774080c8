"""Submitting a round of job arrays, and the job that collects it and submits the next."""

import secrets
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

from histmatch._errors import InputError, warn
from histmatch.cli.array_commands import ROLES, arrays_for
from histmatch.cli.array_script import ArrayScript
from histmatch.cli.array_submission import Submission
from histmatch.cli.problem_file.project import Project
from histmatch.problem.runs import Run
from histmatch.running.schedulers import RefusedError
from histmatch.study import job_arrays, unattended
from histmatch.study.budget import AS_NEEDED, Budget
from histmatch.study.driver import RunDriver
from histmatch.study.store import StudyStore

_PAUSES = (10.0, 60.0)  # seconds before a job tries again, since a busy scheduler may refuse


def scripts_of(project: Project, scheduler: str | None) -> dict[bool, ArrayScript]:
    """Return the script for fine runs under False, and any for coarse ones under True."""
    problem = project.problem
    scripts = {False: ArrayScript(problem.file, scheduler)}
    if problem.has("coarse"):
        scripts[True] = ArrayScript(problem.file, scripts[False].scheduler.name, coarse=True)
    return scripts


class Rounds:
    """The steps of `histmatch submit`. They hold the study's lock until `stack` closes.

    Only a job that runs `alone`, with no user to see an error, tries again after a refusal.
    """

    def __init__(
        self,
        project: Project,
        store: StudyStore,
        scripts: dict[bool, ArrayScript],
        stack: ExitStack,
        *,
        alone: bool,
    ) -> None:
        self._project = project
        self._store = store
        self._scripts = scripts
        self._scheduler = scripts[False].scheduler
        self._pauses = _PAUSES if alone else ()
        self.drivers: dict[bool, RunDriver] = {}
        stack.enter_context(store.working())
        for coarse in scripts:
            recipe = project.problem.recipe(ROLES[coarse])
            driver = job_arrays.array_driver(store, recipe, project.run_options, coarse=coarse)
            self.drivers[coarse] = stack.enter_context(driver)

    def budget(self, flags: dict[str, Any]) -> Budget:
        """Return the budget under ``[run]``, as `flags` overrule it."""
        options: dict[str, Any] = self._project.run_options | flags
        return Budget.of(
            self._store.settings,
            options.get("max_runs"),
            options.get("initial_runs"),
            options.get("runs_per_wave"),
            options.get("replicates", AS_NEEDED),
            options.get("variance_ratio", 1.0),
            options.get("next_runs", "even"),
            strict=options.get("strict", False),
            coarse_cost=self._project.problem.coarse_cost(),
        )

    def collect(self) -> None:
        """Check the simulators, and record the runs that have finished."""
        for driver in self.drivers.values():
            job_arrays.check_simulator(driver)
            job_arrays.collect(driver, reread=False)

    def review(self, submission: Submission, budget: Budget) -> None:
        """Raise if the round that has just ended shows that going on would be a waste."""
        for driver in self.drivers.values():
            unattended.review(driver, dict(submission.starts), strict=budget.strict)

    def due(self, budget: Budget) -> list[tuple[RunDriver, list[Run]]]:
        """Make any wave that is due, and return the runs of the next round."""
        unattended.repeat_false_starts(self.drivers[False])
        if budget.replicates > 1:
            self._store.mark_stochastic()
        return unattended.next_round(self.drivers[False], self.drivers.get(True), budget)

    def submit_arrays(
        self, submission: Submission, due: Sequence[tuple[RunDriver, list[Run]]]
    ) -> None:
        """Submit runs, and note each array in the `submission` as soon as it is accepted."""
        site_limit = self._scheduler.largest_array()
        for driver, runs in due:
            script = self._scripts[driver.coarse]
            if not script.path.exists():
                script.write()
            starts = unattended.unfinished_starts(driver, {run.id for run in runs})
            for array in arrays_for(self._project.problem, driver, runs, site_limit):
                try:
                    job = self._submit(script.for_tasks(array.tasks, array.size))
                except RefusedError as error:
                    if not submission.arrays:
                        raise InputError(error, f" Check {script.path}.") from None
                    # Sites limit a user's jobs in the queue, and there will be room later.
                    warn(f"some runs stay pending until these arrays have ended, since {error}")
                    return
                submission.arrays.append(job)
                submission.starts += [(run, starts.get(run, 0)) for run in array.runs]
                submission.save(self._project.path)

    def submit_advancing(self, submission: Submission) -> None:
        """Submit the job that goes on when the arrays have ended."""
        token = secrets.token_hex(8)
        text, options = self.advancing_job(token)
        try:
            job = self._submit(text, [*options, *self._scheduler.after(submission.arrays)])
        except RefusedError as error:
            raise InputError(
                error,
                " The arrays go on, with no job to advance the study after them. Check "
                "advance_options under [array], and any limit on your jobs; then `histmatch "
                "submit` again.",
            ) from None
        submission.token = token
        submission.advancing = job
        submission.error = None
        submission.save(self._project.path)

    def advancing_job(self, token: str) -> tuple[str, list[str]]:
        """Return the script and the options of the job that advances the study."""
        problem = self._project.problem
        words = ["submit", "-f", str(problem.file.absolute()), "--token", token]
        text, options = self._scripts[False].for_command(words)
        return text, [*options, *map(str, problem.array_options.get("advance_options", ()))]

    def _submit(self, text: str, options: Sequence[str] = ()) -> str:
        folder = self._project.problem.file.parent
        for pause in self._pauses:
            with suppress(RefusedError):
                return self._scheduler.submit(text, folder, options)
            time.sleep(pause)
        return self._scheduler.submit(text, folder, options)
