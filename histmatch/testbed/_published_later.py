"""Two more large simulators, written after the method for large studies was settled."""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.inputs import LogUniform
from histmatch.problem.space import Space
from histmatch.testbed._problem import Problem, numbered, planted_inside, stacked

_SINES = np.linspace(-5 / 6, 5 / 6, 6)[:, None]  # of latitude, in bands of equal area


def _climate(**given: Floats) -> dict[str, Floats]:
    cloud, ground, mixing = (stacked(given, kind) for kind in ("cloud", "ground", "mixing"))
    sun = 340 * (1 - 0.24 * (3 * _SINES**2 - 1))
    warmth = np.zeros_like(cloud) + 30 - 40 * _SINES**2
    for _ in range(25):
        ice = (1 - np.tanh((warmth - given["freezing"]) / given["thaw"])) / 2
        surface = ground + ice * (given["ice_albedo"] - ground)
        reflected = sun * (0.08 + 0.4 * cloud + 0.6 * (1 - cloud) * surface)
        vapour = given["humidity"] * np.exp(0.06 * (np.minimum(warmth, 45) - 15))
        emitted = 228 + given["feedback"] * warmth - given["blanket"] * cloud - 8 * np.log1p(vapour)
        flux = mixing * np.diff(warmth + 8 * vapour, axis=0)
        gained = np.diff(flux, axis=0, prepend=0, append=0)
        warmth = warmth + (sun - reflected - emitted + gained) / 18
    return {"emitted": (emitted - 150).T, "reflected": reflected.T, "vapour": vapour.T}


def zonal_climate() -> Problem:
    """An energy balance with ice and cloud in six bands of latitude: 23 inputs, 18 outputs."""
    shared = {
        "freezing": (-10, 2),
        "thaw": (4, 12),
        "ice_albedo": (0.45, 0.7),
        "humidity": (0.6, 0.9),
        "feedback": (1.7, 2.5),
        "blanket": (25, 50),
    }
    bands = numbered(6, cloud=(0.3, 0.7), ground=(0.06, 0.25)) | numbered(5, mixing=(1, 4))
    space = Space(shared | bands)
    return planted_inside("zonal_climate", space, _climate, {"large"}, relative_sd=0.025)


def _drug(**given: Floats) -> dict[str, Floats]:
    flow, volume, partition, clearance = (
        stacked(given, kind) for kind in ("flow", "volume", "partition", "clearance")
    )
    flow = flow * given["output"]
    gut = given["absorbed"]
    blood = 0 * given["blood"]
    tissues = 0 * flow
    seen = []
    for step in np.diff(np.geomspace(0.1, 24, 18), prepend=0):  # implicit steps, in hours
        gut = gut / (1 + step * given["uptake"])
        free = given["unbound"] + blood / (given["binding"] + blood) * (1 - given["unbound"])
        loss = clearance / (1 + tissues / given["saturation"])
        held = volume + step * (flow / partition + loss)
        returned = step * flow / partition / held
        blood = (
            given["blood"] * blood
            + step * given["uptake"] * gut
            + (returned * volume * tissues).sum(axis=0)
        ) / (given["blood"] + step * free * (given["renal"] + (flow * (1 - returned)).sum(axis=0)))
        tissues = (volume * tissues + step * flow * free * blood) / held
        seen.append(tissues.T)
    return {"early": seen[7], "middle": seen[13], "late": seen[17]}


def drug_in_tissues() -> Problem:
    """A dose that spreads through eight tissues, seen at three times: 40 inputs, 24 outputs."""
    body = {
        "absorbed": (0.5, 1),
        "uptake": LogUniform(0.3, 3),
        "output": (0.7, 1.4),
        "blood": (0.6, 1.4),
        "unbound": LogUniform(0.05, 0.5),
        "binding": LogUniform(0.05, 1),
        "saturation": LogUniform(0.02, 0.5),
        "renal": LogUniform(0.1, 1.5),
    }
    tissues = numbered(
        8,
        flow=LogUniform(0.3, 3),
        volume=(0.5, 2),
        partition=LogUniform(0.7, 6),
        clearance=LogUniform(0.01, 0.3),
    )
    return planted_inside(
        "drug_in_tissues", Space(body | tissues), _drug, {"large"}, relative_sd=0.08
    )
