"""The report's sections. To add one, write a function that yields blocks and list it below."""

import platform
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd

from histmatch import analysis, plot
from histmatch._errors import without_warnings
from histmatch._version import __version__
from histmatch._words import about, percent, portion
from histmatch.analysis._observing import untargeted
from histmatch.analysis._scenarios.result import key_to_boxes
from histmatch.analysis._shared.draws import USUAL
from histmatch.analysis._shared.region_view import ALL_UP_TO, RegionView
from histmatch.analysis._shared.sources import Source
from histmatch.analysis._views.arrays import geographic
from histmatch.plot._curves import curves_of
from histmatch.plot._outputs import spaced
from histmatch.problem.captions import with_caption, with_row_captions
from histmatch.problem.elements import array_name
from histmatch.problem.inputs import Uniform
from histmatch.problem.records import ended_early, grouped
from histmatch.problem.space import Space
from histmatch.problem.target_table import TargetTable
from histmatch.report._blocks import Block, ReportSection, TableBlock, Text, picture
from histmatch.study.error_advice import describe_errors
from histmatch.study.site_summary import BY_SITE
from histmatch.study.storage.settings import encode_settings
from histmatch.study.study import Study, store_of
from histmatch.study.summary import (
    details,
    expectations,
    range_columns,
    range_rows,
    rows_of_sites,
    summarise,
)

_MOST_SERIES = 6
_MOST_MARGINALS = 30
_SLOW = "{} takes minutes for so large a study, and is left out. hm.{}(study) gives it."
_LIBRARIES = ("numpy", "scipy", "pandas", "scikit-learn", "numba", "matplotlib")
_MOST_CANDIDATES = 24
_MOST_SITES = 30


def verdict(study: Study, source: Source) -> Iterator[Block]:
    """Say where the study stands, and what calls for caution."""
    summary = summarise(store_of(study), withheld=False)
    yield Text(summary.reason, "lead")
    if summary.explanation is not None:
        yield from map(Text, str(summary.explanation).splitlines())
    elif summary.volume is not None:
        share = summary.volume.value
        size = f"About {portion(share)} of the possible settings could still explain the targets"
        if share > 0.9995:
            size = "Next to nothing is ruled out: almost any setting could explain the targets"
        yield Text(f"{size} (volume {summary.volume}). {expectations(summary)}")
    yield from map(Text, details(summary))
    yield Text(
        f"Runs finished: {summary.runs:,}, of which {summary.failed:,} failed. Runs pending: "
        f"{summary.pending:,}. Waves: {summary.waves}."
    )
    for warning in summary.warnings:
        yield Text(warning, "warning")


def ranges(study: Study, source: Source) -> Iterator[Block]:
    """Show what is left of each input."""
    summary = study.summary()
    if rows := range_rows(summary):
        header = [*map(str.capitalize, range_columns(summary)[:-1]), "Share left"]
        central = "that sample"
        if source.fitted.record.likely is not None:
            central = "the likely inputs, which weigh each setting by its chance of a match"
        yield Text(
            "Each remaining range spans a sample of the region, and its matching runs. Beside it "
            f"is the central 90% of {central}. Inputs trade off against each other, so not every "
            "combination within these ranges is acceptable."
        )
        yield TableBlock.of("What is left of each input", pd.DataFrame(rows, columns=header))
        if len(study.space) > ALL_UP_TO and not study.space.sites:
            caption = "Each input's likely distribution, and the region's, against its prior."
            every = "Every input" if len(study.space) <= _MOST_MARGINALS else "The most constrained"
            yield picture(every, caption, partial(plot.marginals, study, _MOST_MARGINALS))


def combinations(study: Study, source: Source) -> Iterator[Block]:
    """Name what is pinned down only in combination."""
    if study.waves and not study.nroy.empty and len(found := analysis.combinations(study)):
        yield from map(Text, repr(found).splitlines())
        caption = "Each is given by its median, and half the width of its likely 90%."
        yield picture("What is pinned down", caption, partial(plot.combinations, found))


def sites(study: Study, source: Source) -> Iterator[Block]:
    """Show each site's own inputs, and how well it is matched."""
    if rows := rows_of_sites(study.summary()):
        if study.space.sites:
            caption = "The shared inputs first, and then each site's own."
            yield picture("Inputs by site", caption, partial(plot.sites, study))
        yield TableBlock.of(BY_SITE, pd.DataFrame(rows[1:], columns=rows[0]))


def waves(study: Study, source: Source) -> Iterator[Block]:
    """Show how the region shrank."""
    if study.waves:
        table = analysis.progress(study).reset_index()
        table["volume"] = ["empty" if w.nroy.empty else str(w.nroy.volume) for w in study.waves]
        table["variance_ratio"] = table["variance_ratio"].map(about, na_action="ignore")
        for name in ("precision", "recall"):
            table[f"expected {name}"] = table.pop(name).map(percent)
        yield TableBlock.of("Wave by wave", _readable(table.drop(columns="standard_error")))
        caption = (
            "Once the emulators' variance is below that of the targets' errors (the dashed line), "
            "more runs change little. That ratio is the worst output's at the region's worst "
            "point, so a few remote points can keep it huge when the expected precision is good."
        )
        yield picture("Progress", caption, partial(plot.progress, study))


def validation(study: Study, source: Source) -> Iterator[Block]:
    """Show whether the emulators can be trusted."""
    if not study.waves:
        return
    table = study.waves[-1].validation
    counts = ", ".join(f"{n} {word}" for word, n in Counter(table["verdict"]).items())
    yield Text(
        "The emulators, fast statistical stand-ins for the simulator, were tested on runs "
        f"that they had not seen: {counts}. An overconfident "
        "emulator may rule out good inputs; a cautious one only rules out less. Coverage is the "
        "share of runs inside the 95% interval. Negligible errors are too small to matter."
    )
    columns = ["verdict", "basis", "runs", "coverage", "rms_error", "worst_error", "model"]
    table = table[columns].round(2).sort_values("rms_error", ascending=False, na_position="first")
    table = table.rename(index=source.settings.criterion.table.title)
    table = with_row_captions(table, source.settings.labels)
    yield TableBlock.of("Emulators", _readable(table.reset_index(), "coverage"))
    if (table["verdict"] != "left out").any():
        caption = "Good predictions lie on the diagonal, within their intervals."
        yield picture("Predicted against actual", caption, partial(plot.validation, study))
        caption = "About 19 in 20 should lie in the band."
        yield picture("Standardised errors", caption, partial(plot.standardised_errors, study))


def region(study: Study, source: Source) -> Iterator[Block]:
    """Show the region's shape, and what made it."""
    if not study.waves:
        return
    caption = (
        "Below the diagonal: the chance that a setting is not ruled out, given two inputs. Above "
        "it: the best match that the other inputs can achieve; beyond the black line, none will do."
        " On it: each input's likely distribution, with the region's in outline."
        if len(study.space) > 1
        else "Values whose implausibility is above the cutoff are ruled out."
    )
    yield picture("What is not ruled out", caption, partial(plot.nroy, study))
    costly = RegionView.of_wave(source.fitted).aim
    if len(study.waves[-1].validation) > 1:
        caption = "The dark part is what no other target rules out."
        draw = partial(plot.ruled_out, study, n=2000 if costly else 20_000)
        yield picture("What each target rules out", caption, draw)
    if costly:
        yield Text(_SLOW.format("The volume at other cutoffs", "plot.cutoffs"))
    else:
        caption = "How the answer depends on the cutoff."
        yield picture("Other cutoffs", caption, partial(plot.cutoffs, study))


def outputs(study: Study, source: Source) -> Iterator[Block]:
    """Show the outputs against their targets."""
    matched = source.settings.criterion.table.arrays
    arrays = [name for name in matched if np.ndim(study.targets[name].low)]
    if (study.runs["status"] == "ok").any():
        caption = "Later waves' runs should close in on the targets."
        for name in arrays[:_MOST_SERIES]:
            axes = study.targets[name].operator.axes
            gridded = len(axes) > 1 and min(map(len, axes[-2:])) > 3
            if gridded or geographic(axes):
                said = "A good run differs from the observations by noise alone."
                yield picture(f"Maps of {name}", said, partial(plot.field, study, name))
            if not gridded or 1 < len(curves_of(axes).rows) <= _MOST_SITES:
                yield picture(f"Runs of {name}", caption, partial(plot.series, study, name))
        if len(arrays) < len(matched):
            yield picture("Runs by wave", caption, partial(plot.outputs, study))
    if study.waves and (study.waves[-1].validation["verdict"] != "left out").any():
        caption = (
            "The emulators' predictions over the prior, the region and the likely inputs, scaled "
            "to one height."
        )
        yield picture("Before and after", caption, partial(plot.output_densities, study))


def errors(study: Study, source: Source) -> Iterator[Block]:
    """Give the estimates of unknown errors, and the residuals that they come from."""
    table = study.estimated_errors
    if table.empty:
        return
    yield Text(
        "These errors were estimated from the best run. The region allows for a size near the top "
        "of its interval. Lengths are in days, km or the units of the target's labels."
    )
    rows = [
        (
            with_caption(each.target, source.settings.labels),
            name,
            *(f"{table[name + end][each.target]:.3g}" for end in ("", "_low", "_high")),
        )
        for each in source.settings.estimates
        for name in each.draws
    ]
    header = ["Target", "Error", "Estimate", "90% from", "To"]
    yield TableBlock.of("Estimated errors", pd.DataFrame(rows, columns=header))
    caption = "Long stretches on one side call for a correlation length, and lone spikes for tails."
    for name in [name for name in table.index if np.ndim(study.targets[name].low)][:_MOST_SERIES]:
        yield picture(f"Residuals of {name}", caption, partial(plot.residuals, study, name))


def hindcast(study: Study, source: Source) -> Iterator[Block]:
    """Test the forecast on the observations that were withheld."""
    names = [name for name, target in study.targets.items() if target.withheld is not None]
    if not names or not study.waves or study.nroy.empty:
        return
    with without_warnings():
        found = analysis.hindcast(study)
    yield Text(
        "These observations had no part in the match. The forecast of them is emulated over the "
        "posterior, with the discrepancy and the error of a measurement. CRPS is a proper score, "
        "of which less is better; the naive forecast is the spread of the fitted observations."
    )
    table = found.scores.drop(columns=["p_value", "failed"]).round(3)
    table = with_row_captions(table, source.settings.labels)
    yield TableBlock.of("Scores", _readable(table.reset_index(), "coverage"))
    for name, sentence in found.verdicts.items():
        yield Text(sentence, "warning" if found.scores["failed"][name] else "", headline=True)
    for note in found.cautions:
        yield Text(note, "warning")
    for name in [name for name in names if np.ndim(study.targets[name].low) == 1][:_MOST_SERIES]:
        caption = "About 19 in 20 of the withheld values should lie in the outer band."
        yield picture(f"Hindcast of {name}", caption, partial(plot.fan, found, name))


def scenarios(study: Study, source: Source) -> Iterator[Block]:
    """Put the region into a few readable boxes."""
    if study.waves and RegionView.of_wave(source.fitted).aim:
        yield Text(_SLOW.format("A description by boxes", "analysis.scenarios"))
    elif study.waves and not study.nroy.empty:
        found = analysis.scenarios(study)
        yield Text(
            "Each box is a simple summary of part of the region. Coverage is the share of the "
            "region that it holds, and density the share of the box that is in the region."
        )
        table = found.table[["description", "coverage", "density"]].reset_index()
        yield TableBlock.of("Boxes", _readable(table, "coverage", "density"))
        yield from map(Text, key_to_boxes(found))
        if any(box.limits for box in found.boxes):
            caption = "A pale bar means that the scenario leaves the input free."
            yield picture("Each scenario's ranges", caption, partial(plot.scenarios, found))
        yield from map(Text, found.notes)


def sensitivities(study: Study, source: Source) -> Iterator[Block]:
    """Show which inputs matter to which outputs."""
    if len(study.space) > 1 and study.waves and study.waves[-1].emulators:
        found = analysis.sensitivity(study)
        caption = (
            "The share of each output's variance, over the prior, that an input explains alone "
            "(first order) or with its interactions (total)."
            if found.method == "sobol"
            else f"The share of each output's variance, over {found.over}, that an input explains."
        )
        yield picture("Which inputs matter", caption, partial(plot.sensitivity, found))
        yield from map(Text, found.notes)


def observing(study: Study, source: Source) -> Iterator[Block]:
    """Rank what could be observed next."""
    if study.waves and not study.nroy.empty and (names := untargeted(source)):
        chosen = spaced(names, _MOST_CANDIDATES)
        table = source.settings.criterion.table
        sds = {k: np.median(table.total_variance[own]) ** 0.5 for k, own in table.arrays.items()}
        errors = {name: sds.get(array_name(name)) or "5%" for name in chosen}
        with without_warnings():
            found = analysis.next_observations(study, errors, n=USUAL)
        some = f"{len(chosen)} of the {len(names)}" if len(chosen) < len(names) else "the"
        caption = (
            f"For {some} recorded outputs that have no target, if each could be measured to 5%, or "
            "as well as the rest of its array. hm.analysis.next_observations takes your own errors."
        )
        yield picture("Next observations", caption, partial(plot.next_observations, found))
        yield from map(Text, found.notes)


def failures(study: Study, source: Source) -> Iterator[Block]:
    """List the runs that failed."""
    failed = study.runs.loc[lambda runs: runs["status"] == "failed"]
    if ended := sum(map(ended_early, failed["error"])):
        yield Text(
            f"In {ended:,} of these runs a curve ended before its last observation. They rule "
            "nothing out; with beyond='hold' in its target, such a curve keeps its last value."
        )
    if len(failed):
        errors = pd.DataFrame(grouped(failed["error"]), columns=["Error", "Runs"])
        yield TableBlock.of("Errors", errors)
        table = failed[["wave", *study.space, "error"]].assign(wave=failed["wave"] + 1)
        yield TableBlock.of("Their inputs", table.reset_index())


def settings(study: Study, source: Source) -> Iterator[Block]:
    """List what would reproduce the study."""
    store = source.store
    assert store is not None
    shown = partial(with_caption, labels=source.settings.labels)
    priors = [
        (
            shown(name),
            f"uniform, {k.low:.10g} to {k.high:.10g}" if isinstance(k, Uniform) else repr(k),
        )
        for name, k in study.space.items()
    ]
    yield TableBlock.of("Inputs", pd.DataFrame(priors, columns=["Input", "Prior"]))
    flat = TargetTable.of(study.targets)
    measured, missed = describe_errors(study.targets, flat, "{:.10g}".format)
    targets = {
        "Output": [shown(flat.title(column)) for column in flat.columns],
        "Target": list(map(_target, flat.low, flat.high)),
        "Measurement sd": measured,
        "Discrepancy sd": missed,
    }
    yield TableBlock.of("Targets", pd.DataFrame(targets))
    chosen = store.settings
    # The constraint is left out of the encoding: a read-only study may not have it to call.
    stored = encode_settings(replace(chosen, space=Space(dict(chosen.space))))
    rows = {"seed": store.facts.seed, "design": store.facts.design}
    rows |= {key: value for key, value in stored.items() if key not in ("inputs", "targets")}
    rows |= {
        "constraint": chosen.space.constraint and "a function of your own",
        "emulator": _plugin(stored["emulator"]),
        "sampler": _plugin(stored["sampler"]),
        "cutoff": chosen.criterion.cutoff,
    }
    listed = [(key, str(value)) for key, value in rows.items() if value is not None]
    yield TableBlock.of("Settings", pd.DataFrame(listed, columns=["Setting", "Value"]))
    if len(store.versions) > 1:
        yield Text("The study was revised. These are its latest targets and settings.")
    versions = {
        "histmatch, when the study began": store.facts.version,
        "histmatch": __version__,
        "Python": platform.python_version(),
        **{name: _version(name) for name in _LIBRARIES},
    }
    yield TableBlock.of("Versions", pd.DataFrame(versions.items(), columns=["Software", "Version"]))


def _readable(table: pd.DataFrame, *shares: str) -> pd.DataFrame:
    table = table.assign(**{s: table[s].map("{:.0%}".format, na_action="ignore") for s in shares})
    return table.rename(columns=lambda name: name.replace("_", " ").capitalize())


def _target(low: float, high: float) -> str:
    if np.isinf(low) or np.isinf(high):
        return f"at most {high:.10g}" if np.isinf(low) else f"at least {low:.10g}"
    return f"{low:.10g}" if low == high else f"{low:.10g} to {high:.10g}"


def _plugin(stored: dict[str, Any] | None) -> str:
    if stored is None or "own" in stored:
        return f"your own {stored['own']}" if stored else "the default"
    return f"{stored['kind']}({', '.join(f'{k}={v!r}' for k, v in stored['options'].items())})"


def _version(name: str) -> str:
    try:
        return version(name)
    except PackageNotFoundError:
        return "unknown"


SECTIONS = (
    ReportSection("Verdict", verdict),
    ReportSection("Ranges", ranges),
    ReportSection("Combinations", combinations),
    ReportSection("Sites", sites),
    ReportSection("Waves", waves),
    ReportSection("Validation", validation),
    ReportSection("The region", region),
    ReportSection("Outputs", outputs),
    ReportSection("Errors", errors),
    ReportSection("Hindcast", hindcast),
    ReportSection("Boxes in the inputs", scenarios),
    ReportSection("Sensitivity", sensitivities),
    ReportSection("What to observe next", observing),
    ReportSection("Failed runs", failures),
    ReportSection("Settings and versions", settings),
)
