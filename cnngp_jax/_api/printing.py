"""A fit as text."""

import textwrap
import warnings

from cnngp_jax._evaluate.checks import warn_if_unreliable
from cnngp_jax._evaluate.pointwise import waic
from cnngp_jax._io.printout import Printout
from cnngp_jax._parts.single import Single
from cnngp_jax._runtime.types import ReliabilityWarning


def printout(fitted: Single, heading: str, timings: dict[str, float]) -> Printout:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        warn_if_unreliable(fitted)
        lines = [heading]
        if not fitted.first.collapsed:
            found = waic(fitted)
            lines.append(f"WAIC {found['waic']:.1f}, on the scale of {found.name}")
        checks = fitted.check()
    lines.append("Seconds: " + ", ".join(f"{name} {value:.1f}" for name, value in timings.items()))
    verdicts = (
        f"{'ok' if row['passed'] else 'FAIL':4}  {name}: {row['finding']} {row['remedy']}"
        for name, row in checks.iterrows()
    )
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * 6, break_on_hyphens=False)
    cautions = [str(each.message) for each in caught if each.category is ReliabilityWarning]
    return Printout("\n".join(lines), "\n".join(map(wrapper.fill, verdicts)), cautions)
