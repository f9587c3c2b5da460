from pathlib import Path

import pytest
from mypy import api

ROOT = Path(__file__).parents[2]
MOVE = """
from cnngp_jax._sampling.state import State

def move(state: State) -> State:
    sigma_sq, w = state.position.sigma_sq[0], state.position.w[0]
    state = state.with_sigma_sq(0, sigma_sq)
    return state.with_sigma_sq(0, w)
"""


@pytest.mark.long
def test_mypy_refuses_an_array_in_the_place_of_a_scalar(tmp_path, monkeypatch):
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    options = ["--config-file=", "--follow-imports=silent", f"--cache-dir={tmp_path}"]
    report = api.run([*options, "-c", MOVE])[0]
    (error,) = [line for line in report.splitlines() if ": error:" in line]
    assert error.startswith("<string>:7:")
    assert 'expected "Scalar"' in error
