"""The terms of a model, beside its coefficients. Each is a class in a file of this package.

A model's terms stand in this order, which its saved fits rely on. So add to the end.
"""

# With the call that adds it to a formula, if it has one.
TERMS: dict[str, str | None] = {
    "fields.Field": None,
    "space_time.SpaceTimeField": None,
    "groups.Groups": None,
    "noise.Noise": None,
    "surfaces.Surfaces": None,
    "noise.NoiseTrend": None,
    "smooths.Smooth": "s",
    "factors.Factor": None,
}
CALLS = [call for call in TERMS.values() if call]
