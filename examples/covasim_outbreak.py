"""Calibrate a small agent-based epidemic in Covasim (Kerr and others 2021): pip install "covasim<4"

The observations are one run's infections by three dates. The study chooses its own replicates.
"""

import warnings

import histmatch as hm

with warnings.catch_warnings(action="ignore"):
    import covasim

SPACE = hm.Space({"beta": (0.008, 0.03), "distancing": (0.2, 1), "seeds": hm.Integer(10, 40)})
OBSERVED = {"infected": hm.Target([85, 190, 290], sd="5%")}


def simulate(beta, distancing, seeds, seed):
    with warnings.catch_warnings(action="ignore"):
        measures = covasim.change_beta(days=15, changes=distancing)
        town = {"pop_size": 1500, "n_days": 36, "pop_infected": seeds, "verbose": 0}
        sim = covasim.Sim(
            beta=beta, interventions=measures, rand_seed=seed % 2**30, use_waning=False, **town
        )
        sim.run()
    return {"infected": sim.results["cum_infections"].values[[12, 24, 36]]}


if __name__ == "__main__":
    study = hm.Study(SPACE, OBSERVED)
    print(study.run(simulate, max_runs=60, progress=False))
