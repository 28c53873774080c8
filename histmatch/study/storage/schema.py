"""What a stored wave is made of: stored names on the left, working classes and fields on the right.

The stored names are the format. Never change or remove one. A class or a field may be renamed
freely, along with its entry here. A new field needs a default, which earlier files then take.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from histmatch.emulators._plugin import Plugin
from histmatch.emulators._process.cells import Partition
from histmatch.emulators._process.fitted import Average, Process
from histmatch.emulators._process.kriging import Data, Hyperparameters
from histmatch.learning.validation import Verdict
from histmatch.matching.coarse_gain import CoarseGain
from histmatch.matching.emptiness import Explanation
from histmatch.matching.error_estimates import ErrorEstimate
from histmatch.matching.fitted_wave import WaveModels, WaveRecord
from histmatch.matching.modes import ModeSplit
from histmatch.matching.pooling import RunCounts
from histmatch.matching.run_diagnostics import BestRun, RunDiagnostics, Stretch
from histmatch.matching.sites.findings import SiteFindings
from histmatch.matching.stopping import Progress
from histmatch.models.classifier import Classifier
from histmatch.models.components import Components, Joint
from histmatch.models.emulator_set import (
    EmulatorSet,
    OutputGroup,
    PooledRuns,
    Remoteness,
    SiteModels,
)
from histmatch.models.joint_errors import JointErrors
from histmatch.models.misfit import Misfit
from histmatch.models.multi_fidelity import MultiFidelity
from histmatch.models.noise import Noise
from histmatch.models.regimes import Regimes
from histmatch.models.restricted import Restricted
from histmatch.models.scaled import Calibration, Member, Memory, Scaled
from histmatch.models.transforms import Transform
from histmatch.models.validation_errors import ValidationErrors
from histmatch.samplers._protocol import Findings
from histmatch.study.storage.omissions import read_omissions, write_omissions


class Converter(NamedTuple):
    """How a field that is not plain data is written as such, and read back."""

    write: Callable[..., object]
    read: Callable[..., object]


class Kind(NamedTuple):
    """A dataclass, with the attribute behind each stored field.

    The attribute that holds a user's `emulator`, if any, is not stored: the user passes that again.
    """

    working: type
    attributes: dict[str, str]
    emulator: str | None = None
    converters: Mapping[str, Converter] = MappingProxyType({})


def stored(working: type, /, **attributes: str) -> Kind:
    """Return a kind whose keywords are its stored fields."""
    return Kind(working, attributes)


KINDS = {
    # What a wave found
    "record": stored(
        WaveRecord,
        number="number",
        seed="seed",
        census="run_counts",
        draws="draws",
        explanation="explanation",
        progress="progress",
        verdicts="verdicts",
        notes="notes",
        noisy="noisy",
        crashes="crashes",
        rough="rough",
        survey="run_diagnostics",
        assistance="coarse_gain",
        divide="mode_split",
        landmarks="landmarks",
        unvisited="unvisited",
        likely="likely",
        error_estimates="error_estimates",
        sites="sites",
    ),
    "site_findings": stored(
        SiteFindings,
        labels="labels",
        recalls="recalls",
        precisions="precisions",
        matches="matches",
        conflicting="conflicting",
        without="without",
        outlying="outlying",
        nearest="nearest",
    ),
    "error_estimate": stored(
        ErrorEstimate,
        target="target",
        run="run",
        sample="sample",
        in_force="in_force",
        rms="rms",
        worst="worst",
    ),
    "census": stored(RunCounts, ok_ids="ok_ids", failed_ids="failed_ids", finished="finished"),
    "draws": stored(
        Findings,
        points="points",
        volume="volume",
        best="best",
        notes="notes",
        acceptance_rate="acceptance_rate",
        effective_size="effective_size",
        r_hat="r_hat",
        method="method",
        evaluations="evaluations",
        share_inside="share_inside",
        levels="levels",
        strays="strays",
        state="state",
    ),
    "explanation": stored(
        Explanation,
        verdict="verdict",
        cutoff="cutoff",
        lowest="lowest",
        point="point",
        by_output="by_output",
        unreachable="unreachable",
        unvaried="unvaried",
        conflict="conflict",
        discrepancy_sd="discrepancy_sd",
        crashes="crashes",
        widening="widening",
        _titles="_titles",
        supported="supported",
    ),
    "progress": stored(
        Progress, variance_ratios="variance_ratios", precision="precision", recall="recall"
    ),
    "verdict": stored(
        Verdict,
        output="output",
        verdict="verdict",
        runs="runs",
        coverage="coverage",
        rms_error="rms_error",
        worst_error="worst_error",
        mahalanobis="mahalanobis",
        mahalanobis_runs="mahalanobis_runs",
        p_value="p_value",
        basis="basis",
        model="model",
    ),
    "survey": stored(
        RunDiagnostics, best="best", opposed="opposed", unexplored="unexplored", matches="matches"
    ),
    "best_run": stored(BestRun, id="id", meets="meets", output="output", gap="gap", sd="sd"),
    "stretch": stored(Stretch, input="input", low="low", high="high", share="share"),
    "assistance": stored(CoarseGain, runs="runs", tested="tested", gains="gains", share="share"),
    "divide": stored(ModeSplit, columns="columns", middle="middle", above="above", share="share"),
    # Its models, and their tests
    "models": stored(
        WaveModels,
        panel="emulator_set",
        trials="validation_errors",
        probes="probes",
        scores="scores",
    ),
    "trial": stored(
        ValidationErrors,
        column="column",
        basis="basis",
        rows="rows",
        offsets="offsets",
        errors="errors",
        pivoted="pivoted",
        wild="outliers",
        shares="shares",
    ),
    "panel": stored(
        EmulatorSet,
        names="names",
        runs="runs",
        blocks="groups",
        crashes="crashes",
        left_out="left_out",
        edge="edge",
        remote="remote",
        coarse="coarse",
        gains="gains",
        mode="mode",
        standing="earlier_cuts",
        errors="errors",
        least_chance="least_chance",
        inflation="inflation",
        sites="sites",
    )._replace(converters={"left_out": Converter(write_omissions, read_omissions)}),
    "site": stored(
        SiteModels, label="label", columns="columns", axes="axes", remote="remote", errors="errors"
    ),
    "joint_errors": stored(
        JointErrors,
        degrees="degrees",
        scales="scales",
        loadings="loadings",
        rows="rows",
        examples="examples",
        steps="steps",
        directions="directions",
    ),
    "runs": stored(
        PooledRuns,
        ids="ids",
        unit="unit",
        features="features",
        means="means",
        scatter="scatter",
        counts="counts",
        failed="failed",
        noisy="noisy",
        lacking="lacking",
        relative="relative",
    ),
    "block": stored(
        OutputGroup,
        columns="columns",
        model="model",
        noises="noises",
        of_mean="of_mean",
        misfit="misfit",
        allowance="allowance",
    ),
    "remoteness": stored(
        Remoteness,
        low="low",
        high="high",
        tolerances="tolerances",
        predicted="predicted",
        found="found",
    ),
    "misfit": stored(
        Misfit,
        best="best",
        covariance="covariance",
        blur="blur",
        floor="floor",
        allowance="allowance",
        at_runs="at_runs",
        errors="errors",
        remainders="remainders",
        reach="reach",
        scatter="scatter",
        curved="curved",
        log_determinant="log_determinant",
        capped="capped",
    ),
    "noise": stored(
        Noise,
        process="process",
        level="level",
        mean="mean",
        scale="scale",
        power="power",
        floor="floor",
        centre="centre",
        doubt="doubt",
        most="most",
        level_doubt="level_doubt",
        relative="relative",
    ),
    "classifier": stored(Classifier, latent="latent", sure="sure"),
    # The kinds of model
    "scaled": stored(
        Scaled,
        emulator="emulator",
        transform="transform",
        calibration="calibration",
        memory="memory",
    ),
    "restricted": stored(Restricted, inner="inner", columns="columns"),
    "regimes": stored(Regimes, sides="sides", gate="gate", rival="rival"),
    "components": stored(
        Components,
        scores="scores",
        transform="transform",
        centre="centre",
        loadings="loadings",
        truncation="truncation",
        inflation="inflation",
    ),
    "joint": stored(Joint, plugin="plugin", inflation="inflation"),
    "informed": stored(
        MultiFidelity,
        coarse="coarse",
        factor="factor",
        difference="difference",
        branched="branched",
        rival="rival",
    ),
    "transform": stored(
        Transform,
        name="name",
        scale="scale",
        low="low",
        high="high",
        origin="origin",
        least_slope="least_slope",
    ),
    "calibration": stored(
        Calibration,
        factor="factor",
        pivot="pivot",
        low="low",
        high="high",
        power="power",
        levels="levels",
        by_level="by_level",
    ),
    "memory": stored(
        Memory,
        scale="scale",
        members="members",
        order="order",
        wild="outliers",
        chosen_at="chosen_at",
    ),
    "member": stored(Member, form="form", hyper="hyper", folds="folds"),
    # Gaussian processes, and users' own emulators
    "process": stored(
        Process,
        data="data",
        hyper="hyper",
        low="low",
        width="width",
        centre="centre",
        spread="spread",
        cut="cut",
    ),
    "average": stored(Average, members="members"),
    "data": stored(
        Data,
        inputs="inputs",
        outputs="outputs",
        kernel="kernel",
        trend="trend",
        noise="noise",
        remoteness="remoteness",
    ),
    "hyperparameters": stored(
        Hyperparameters,
        lengths="lengths",
        bends="bends",
        nugget="nugget",
        ridges="ridges",
        shrinkage="shrinkage",
        slack="distance_nugget",
    ),
    "cut": stored(Partition, axis="axis", at="at", parts="parts"),
    "plugin": Kind(Plugin, {"inputs": "inputs", "outputs": "outputs"}, emulator="template"),
}
"""Only these can come out of a file."""
