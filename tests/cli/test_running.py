import subprocess
import sys
import time
from pathlib import Path

import pytest

STALLING = """
import time
calls = []
def simulate(a, b):
    calls.append(a)
    time.sleep(0.01 if len(calls) < 3 else 60)
    return a + b
"""


ENDINGS = [("kill", 1)] if sys.platform == "win32" else [("terminate", 143), ("kill", -9)]


@pytest.mark.parametrize(("ending", "code"), ENDINGS)
def test_status_shows_a_running_study_while_it_lives(cli, problem, ending, code):
    Path("model.py").write_text(STALLING)
    problem("[study]", "[run]\nmax_runs = 20\ntimeout = 99\noverlap = true\n[study]")
    with subprocess.Popen([sys.executable, "-m", "histmatch", "run"]) as driver:
        try:
            deadline, running = time.monotonic() + 60, None
            while not (running and running["runs_left"] == 18) and time.monotonic() < deadline:
                time.sleep(0.2)
                running = cli("status --json").data["running"]
            assert (running["pid"], running["runs_left"]) == (driver.pid, 18)
            assert [each["run"] for each in running["under_way"]] == [2]
            assert running["seconds_left"] > 0
            text = cli("status").out
            assert "Under way: run 2 for" in text
            assert "Next:" not in text
            getattr(driver, ending)()
            assert driver.wait() == code
        finally:
            driver.kill()
    data = cli("status --json").data
    assert (data["running"], data["runs"], data["failed"]) == (None, 2, 0)
    cli("ask -n 1")
