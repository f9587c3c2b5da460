"""From a sheet of text cells, as people type and export them, to named and typed columns."""

from collections.abc import Sequence

import pandas as pd

from cnngp_jax._io.reading.columns import typed_columns
from cnngp_jax._io.reading.margins import count_summaries, require_no_subtotals, without_margins
from cnngp_jax._io.reading.sheet import Sheet


def tidy(
    sheet: Sheet, decimal: str | None, usual_decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    """`usual_decimal` settles what nothing else does."""
    given = [" ".join(name.replace("\ufeff", "").split()) for name in sheet.names]
    names = [name or f"column_{i + 1}" for i, name in enumerate(given)]
    sheet = without_margins(sheet._replace(names=names))
    table = typed_columns(sheet, decimal, usual_decimal, missing)
    if count := count_summaries(sheet, table):  # Their words may have stood among numbers.
        table = typed_columns(sheet.at(slice(-count)), decimal, usual_decimal, missing)
    require_no_subtotals(sheet, table)
    empty = [i for i, name in enumerate(given) if not name and table[i].isna().all()]
    return table.drop(columns=empty).rename(columns=names.__getitem__)
