"""How long it takes to import histmatch, to start its command line, and to compile."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

GOAL = 1.0  # seconds
CASES = {
    "import histmatch": (["-c", "import histmatch"], True),
    "histmatch --help": (["-m", "histmatch", "--help"], True),
    "histmatch --version": (["-m", "histmatch", "--version"], True),
    "histmatch status": (["-m", "histmatch", "status"], False),
}


FIRST_STUDY = """
import histmatch as hm
problem = hm.testbed.sirs()
hm.Study(problem.space, problem.targets).run(problem.simulator, max_runs=30)
"""


def seconds(args, folder):
    start = time.perf_counter()
    subprocess.run([sys.executable, *args], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats, missed = parser.parse_args().repeats, False
    with tempfile.TemporaryDirectory() as folder:
        seconds(["-m", "histmatch", "init"], folder)
        for name, (args, has_goal) in CASES.items():
            median = statistics.median(seconds(args, folder) for _ in range(repeats))
            missed |= has_goal and median >= GOAL
            print(f"{name}: {median:.3f} s" + (f" (goal {GOAL:g})" if has_goal else ""))
        os.environ["NUMBA_CACHE_DIR"] = folder
        first, second = (seconds(["-c", FIRST_STUDY], folder) for _ in range(2))
        print(f"first compilation: {first - second:.1f} s")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
