"""The commands for job arrays, between which no process of ours is left running."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from histmatch._errors import InputError, check_count, check_number, warn
from histmatch.cli.options import PROBLEM, Coarse, File, project_at
from histmatch.cli.output import Exit, Result
from histmatch.cli.results import count, is_stale

if TYPE_CHECKING:
    from histmatch.cli.problem_file.project import Project
    from histmatch.running import Command


def _program(project: "Project", *, coarse: bool) -> "Command":
    """Return the fine or the coarse simulator, which must be a program."""
    section = "coarse" if coarse else "simulator"
    if (command := project.problem.command(section)) is None:
        raise InputError(
            f"a job array runs a program: give command = [...] under [{section}]. A function can "
            "run on a cluster with a [cluster] section and `histmatch run`."
        )
    return command


def prepare(
    n: Annotated[
        int | None, Option("-n", min=1, help="First add this many settings, as `ask` does.")
    ] = None,
    file: File = PROBLEM,
    scheduler: Annotated[
        str | None, Option(help="For a new script: slurm (the default), pbs, lsf or sge.")
    ] = None,
    failed: Annotated[bool, Option("--failed", help="Repeat the failed runs too.")] = False,
    coarse: Coarse = False,
) -> Result:
    """Make a folder for each pending run, and array.sh, which submits them as a job array."""
    from histmatch.cli.array_script import ArrayScript
    from histmatch.study import job_arrays
    from histmatch.study.study import store_of

    project = project_at(file)
    command = _program(project, coarse=coarse)
    script = ArrayScript(project.problem.file, scheduler, coarse=coarse)
    study = project.open()
    store = store_of(study)
    with (
        job_arrays.array_driver(store, command, project.run_options, coarse=coarse) as driver,
        store.working(),
    ):
        if driver.runner.takes_seed and not coarse:
            store.mark_stochastic()
        if n is not None:
            if any(store.finished_counts()) and is_stale(study):
                warn("these runs ignore the latest results; `histmatch advance` first uses them.")
            study.ask(n, probe=True, coarse=coarse, **project.design_options)
        tasks, runs = job_arrays.prepare(driver, project.problem.file, failed=failed)
        submit = script.write(tasks, len(runs))
    return Result(
        f"Prepared {count(len(runs), 'run')} in {command.folder}.\n"
        f"Next: check {script.path}, then `{submit}`; when tasks have ended, `histmatch collect`.",
        {"prepared": runs, "tasks": tasks, "script": script.path, "submit": submit},
    )


def task(
    tasks: Annotated[Path, Argument(help="The list of tasks that `prepare` wrote.")],
    number: Annotated[int, Argument(help="The task's place in it, from 1.")],
    file: File = PROBLEM,
) -> Result:
    """Make one prepared run, as array.sh does. The study file is not touched."""
    from histmatch.running.command import recipe_of
    from histmatch.running.tasks import check_task, perform, read_task

    project = project_at(file)
    chosen = read_task(tasks, number)
    recipe = recipe_of(_program(project, coarse=chosen.coarse))
    options = project.problem.run_options
    check_task(chosen, tasks, recipe, project.problem.file, project.problem.inputs.keys())
    timeout = options.get("timeout")
    timeout = None if timeout is None else check_number("timeout", timeout, above=0)
    retries = check_count("retries", options.get("retries", 0), least=0)
    ending = perform(recipe, chosen, timeout, retries)
    data = {"run": chosen.run, "made": ending is not None, "failure": ending and ending.error}
    if ending is not None and ending.error:
        return Result(f"Run {chosen.run} failed: {ending.error}", data, Exit.SIMULATOR)
    return Result(f"Run {chosen.run} {'has finished' if ending else 'had finished before'}.", data)


def collect(
    file: File = PROBLEM,
    reread: Annotated[
        bool, Option("--reread", help="Read recorded runs again, for outputs that they lack.")
    ] = False,
    trust: Annotated[
        bool,
        Option("--trust", help="Also record runs that were made before the simulator changed."),
    ] = False,
) -> Result:
    """Record the runs that tasks have finished, fine and coarse. Repeat it whenever you like."""
    from histmatch.study import job_arrays
    from histmatch.study.study import store_of

    project = project_at(file)
    coarse_program = project.problem.command("coarse")
    programs = {} if coarse_program is None else {True: coarse_program}
    if coarse_program is None or project.problem.command() is not None:
        programs[False] = _program(project, coarse=False)
    study = project.open()
    store = store_of(study)
    changed = []
    for coarse, command in sorted(programs.items()):
        if store.coarse or not coarse:
            with job_arrays.array_driver(
                store, command, project.run_options, coarse=coarse
            ) as driver:
                changed += job_arrays.collect(driver, reread=reread, trust=trust)
    good, failed = store.finished_counts()
    pending = store.spent - good - failed
    lines = [
        f"Recorded {count(len(changed), 'run')}. The study has "
        f"{count(good + failed, 'finished run')} ({failed} failed) and {pending} pending.",
        *[f"Run {run.id}: {run.error}" for run in changed if run.status == "failed"][:5],
    ]
    coarse_pending = len(store.with_status("pending", coarse=True))
    if coarse_pending:
        lines.append(f"{count(coarse_pending, 'coarse run')} pending.")
    if pending:
        lines.append("Next: collect again; or, if the array has ended, `histmatch prepare`.")
    elif coarse_pending and coarse_program is not None:
        lines.append(
            "Next: collect again; or, if the array has ended, `histmatch prepare --coarse`."
        )
    elif good and is_stale(study):
        lines.append("Next: `histmatch advance`.")
    counts = {"runs": good + failed, "failed": failed, "pending": pending}
    return Result("\n".join(lines), {"recorded": [run.id for run in changed], **counts})
