"""The family and the term of docs/architecture.md, each added as one file and one line."""

import re
import sys
from pathlib import Path
from types import ModuleType

import dense
import numpy as np
import pytest

import cnngp_jax as cn
from cnngp_jax._model.families import FAMILIES
from cnngp_jax._model.terms import CALLS, TERMS

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")]

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
FAMILY, TERM = re.findall(r"```py\n(.*?)```", PAGE, re.S)


@pytest.fixture(params=["Logistic", "Laplace"])
def family(request, monkeypatch):
    """The Laplace's log density has no curvature at all."""
    for name, text in (
        ("families.logistic", FAMILY.replace("dist.Logistic", f"dist.{request.param}")),
        ("terms.cycle", TERM),
    ):
        monkeypatch.setitem(
            sys.modules,
            f"cnngp_jax._model.{name}",
            module := ModuleType(f"cnngp_jax._model.{name}"),
        )
        exec(text, vars(module))
    monkeypatch.setitem(FAMILIES, "logistic", "logistic.Logistic")
    monkeypatch.setitem(TERMS, "cycle.Cycle", "cycle")
    CALLS.append("cycle")
    yield "logistic"
    CALLS.remove("cycle")


def test_they_fit_predict_and_reload(family, tmp_path):
    table = dense.simulate(240, sigma_sq=0.3).assign(month=np.arange(240) % 12)
    table["z"] += 2 * np.sin(table["month"] * np.pi / 6)
    options = {
        "family": family,
        "neighbors": 6,
        "chains": 2,
        "warmup": 150,
        "draws": 150,
        "progress": False,
    }
    cn.fit("z ~ u + cycle(month)", table[:180], **options).save(tmp_path / "fit.nc")
    fit = cn.load(tmp_path / "fit.nc")
    assert {"width", "sigma_sq[cycle(month)]"} < set(fit.summary().index)
    prediction = fit.predict(table[180:])
    assert (
        prediction.score(table["z"][180:])["rmse"]
        < 0.6 * prediction.baseline_score(table["z"][180:])["rmse"]
    )
    assert np.isfinite([prediction.draws().sum(), fit.waic()["waic"]]).all()
    for formula, complaint in (("cycle()", "takes 1"), ("cycle(month):u", "must stand alone")):
        with pytest.raises(ValueError, match=complaint):
            cn.fit(f"z ~ {formula}", table)
