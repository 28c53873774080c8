"""Which inputs decide a wing's weight? Writes sensitivity.png."""

import matplotlib.pyplot as plt

import histmatch as hm

wing = hm.testbed.wing_weight()


def simulate(**inputs):
    return wing.simulator(**inputs) | {"loading": inputs["Wdg"] / inputs["Sw"]}


study = hm.Study(wing.space, wing.targets)
study.run(simulate, max_runs=120, progress=False)

results = [
    hm.analysis.sensitivity(study),
    hm.analysis.sensitivity(study, method="dvars"),
    # The match pins the weight down, so inside the region ask about an output that it leaves free.
    hm.analysis.sensitivity(study, "loading", over="likely"),
]
fig = plt.figure(figsize=(12, 4), layout="constrained")
for result, part in zip(results, fig.subfigures(1, 3), strict=True):
    print(result, end="\n\n")
    hm.plot.sensitivity(result, fig=part)
fig.savefig("sensitivity.png", dpi=120)
