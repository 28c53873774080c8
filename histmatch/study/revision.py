"""Changing a study's targets or settings while keeping its runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from histmatch._errors import InputError, suggest
from histmatch.matching.settings import Settings
from histmatch.problem.targets import Target
from histmatch.study import steps
from histmatch.study.ledger import Ledger
from histmatch.study.storage.differences import differences
from histmatch.study.storage.settings import PLUGINS, encode_plugin, encode_settings


def revise(
    ledger: Ledger, targets: Mapping[str, Target] | None, changes: Mapping[str, Any]
) -> None:
    """Put new settings in force, with a new wave if the study has any."""
    for name in ("space", "constraint", "seed", "design", "path"):
        if name in changes:
            raise InputError(
                f"a study's {name} cannot be revised. Make a new study, and give it the runs with "
                "tell(study.runs, ignore_ids=True)."
            )
    old = ledger.settings
    kept = {f.name: getattr(old, f.name) for f in dataclasses.fields(old) if f.init and f.kw_only}
    if (old.measure == "multivariate") != (changes.get("measure", old.measure) == "multivariate"):
        kept["cutoff"] = None  # the two kinds of measure are on different scales
    new = Settings.of(old.space, old.targets if targets is None else targets, **{**kept, **changes})
    new = new.following(old)
    _require_outputs(ledger, new)
    # Only the name of a user's own object is known, so passing one always counts as a change.
    own = any("own" in (encode_plugin(changes.get(role)) or {}) for role in PLUGINS)
    if not own and not differences(encode_settings(old), encode_settings(new)):
        return
    if ledger.waves:
        steps.make_wave(ledger, new)
    else:
        ledger.commit(settings=new)


def _require_outputs(ledger: Ledger, settings: Settings) -> None:
    if ledger.with_status("ok"):
        table = ledger.table()
        for name in settings.criterion.table.columns:
            if name not in table.columns or table[name].isna().all():
                raise InputError(f"no run has an output {name!r}.{suggest(name, table.columns)}")
