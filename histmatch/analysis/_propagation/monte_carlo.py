"""Monte Carlo from uncertain inputs to outputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError, listing, warn
from histmatch._types import Seed
from histmatch.analysis._propagation.files import pending
from histmatch.analysis._propagation.result import Propagation
from histmatch.analysis._shared.checks import Outputs
from histmatch.analysis._shared.draws import USUAL, draw_cases, is_prior, median_case
from histmatch.analysis._shared.emulating import Emulated, emulated_names
from histmatch.analysis._shared.simulator import BARE, RESERVED
from histmatch.analysis._shared.sources import as_wave, behind, space_of
from histmatch.matching.region import Region
from histmatch.matching.wave import Wave
from histmatch.problem.space import Space
from histmatch.study.study import Study


def propagate(
    source: Any,
    simulator: Any = None,
    *,
    space: Space | Mapping[str, Any] | None = None,
    over: Any = None,
    outputs: Outputs = None,
    n: int | None = None,
    method: str = "random",
    scramble: bool = True,
    median_first: bool = False,
    seed: Seed = 0,
    **options: Any,
) -> Propagation:
    """Draw inputs, and find the outputs at each.

    Parameters
    ----------
    source
        A `Study` or `Wave`; a simulator, with `space`; or only a `Space`, to draw cases that are
        run elsewhere. A region or a posterior stands for its study, with itself as `over`.
    simulator
        For a study, the function or `Command` to run. Without one, outputs are emulated from the
        study's runs, and each case includes a draw of the emulator's error.
    space
        For a simulator: its inputs and their priors. By default those of `over`, if it has any.
    over
        ``"prior"``, ``"region"`` (a study's default), or any space, study, region, posterior,
        propagation or DataFrame of inputs.
    outputs
        The outputs to emulate; by default all that the study's runs have, with a target or not.
    n
        The number of draws: by default 1000, or all rows of a DataFrame.
    method
        How to draw from the prior: ``"random"``, ``"lhs"``, ``"sobol"`` or ``"halton"``.
    scramble
        Whether to randomise a Sobol or Halton sequence.
    median_first
        Add a case 0 with every input at its median or, where inputs are dependent, the draw
        nearest to that. No statistic counts it.
    seed
        The source of all randomness.
    **options
        `workers`, `executor`, `timeout`, `retries` and `vectorized`, as in `Study.run`.
    """
    source, over = behind(source, over)
    if isinstance(source, pd.DataFrame) or (hasattr(source, "points") and not callable(source)):
        if simulator is None or over is not None:
            raise InputTypeError(
                f"a {type(source).__name__} has no emulators, so give a simulator after it; or "
                "give a study first, and pass this as over=."
            )
        source, simulator, over = simulator, None, source
    space = space_of(source, space, over)
    studied = isinstance(source, Study | Wave)
    if not studied and not isinstance(source, Mapping):
        if simulator is not None:
            raise InputError("the source is already a simulator; give the inputs as space=.")
        simulator = source
    if clash := [name for name in space if name in RESERVED]:
        raise InputError(f"the table of cases uses {listing(clash)} itself; rename that input.")
    if simulator is None and options:
        raise InputError(f"{listing(options)} can only be given with a simulator.")
    emulate = studied and simulator is None
    if outputs is not None and not emulate:
        raise InputError("outputs= chooses what to emulate; all of a simulator's outputs are kept.")
    over = ("region" if studied else "prior") if over is None else over
    prior = is_prior(over)
    rng = np.random.default_rng(seed)
    wave = as_wave(source) if emulate or (studied and isinstance(over, str) and not prior) else None
    names = emulated_names(source, outputs) if emulate else []
    if n is None and isinstance(over, str | Region | Study | Wave):
        n = USUAL
    drawn = draw_cases(space, wave, over, n, rng, method, scramble)
    first = [median_case(space, drawn)] if median_first else []
    inputs = pd.concat([*first, drawn.points], ignore_index=True).rename_axis("case")
    drawn_by = ["median"] * len(first) + [drawn.method] * len(drawn.points)
    details = pending(inputs.index, drawn_by, int(rng.integers(2**31)))
    bare_name = next(iter(source.targets)) if studied and len(source.targets) == 1 else BARE
    targets = dict(source.targets) if studied else {}
    warn(*drawn.notes)
    if not emulate:
        facts = drawn.over, drawn.worth, None, bare_name, (drawn.doubt, drawn.notes), drawn.notes
        result = Propagation(space, inputs, inputs[[]], details, *facts, targets)
        return result if simulator is None else result.rerun(simulator, **options)
    model = Emulated(source, names, near=not prior)
    unit, notes = model.place(inputs)
    values, mean, variance = model.draw(unit, rng)
    values[: len(first)] = mean[: len(first)]
    share = model.share(mean, variance)
    notes += model.notes(share, prior=prior) + model.scatter_notes(unit, values)
    warn(*notes)
    labels = [f"{name} (output)" if name in RESERVED else name for name in names]
    table = pd.DataFrame(values, inputs.index, labels)
    details = details.assign(status="ok")
    return Propagation(
        space,
        inputs,
        table,
        details,
        drawn.over,
        drawn.worth,
        share.set_axis(labels),
        BARE,
        (drawn.doubt, drawn.notes),
        (*drawn.notes, *notes),
        targets,
    )
