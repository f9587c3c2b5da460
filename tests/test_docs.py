import re
from pathlib import Path

import numpy as np
from numpyro.diagnostics import effective_sample_size

ROOT = Path(__file__).parents[1]


def test_the_poisson_model_is_fitted_three_ways():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/numpyro.md").read_text(), re.S):
        exec(block, names)
    nuts, blackjax, svi = (
        np.asarray(names[f"by_{way}"]["log_rate"]) for way in ("nuts", "blackjax", "svi")
    )
    errors = [
        draws.std(0) / np.sqrt(effective_sample_size(draws[None]).clip(1, 200))
        for draws in (nuts, blackjax)
    ]
    assert np.all(np.abs(nuts.mean(0) - blackjax.mean(0)) < 4.5 * np.hypot(*errors))
    for draws in (nuts, svi):
        assert np.std(draws.mean(0) - names["truth"]) < 0.75 * np.std(names["truth"])
    assert names["cost"] < 0.1
    assert names["rates"].shape == (200, 10)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\(([\w/.-]+)[)#]", page.read_text()):
            assert (page.parent / link).exists(), (page, link)
