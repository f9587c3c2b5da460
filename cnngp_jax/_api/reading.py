"""`read_table`."""

import pandas as pd

from cnngp_jax._io.reading.tables import read_file
from cnngp_jax._options import ReadOptions, takes


@takes(ReadOptions)
def read_table(options: ReadOptions) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, netCDF, or a GIS file; also from an archive.

    Text and xlsx rows are indexed by their line. A raster gives a row per cell. The result
    remembers its CRS, for `fit` and `predict`.
    """
    return read_file(**vars(options))
