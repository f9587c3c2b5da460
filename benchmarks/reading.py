"""How long does `read_table` take on long and wide CSVs, against `pandas.read_csv`?

    python benchmarks/reading.py [WORD]

WORD keeps the files that have it in their name. Times are CPU seconds, the best of a few runs.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cnngp_jax import read_table

LONG = (1_000_000, 10)


def numbers(shape: tuple[int, int]) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).normal(50, 20, shape).round(3)).add_prefix("b")


def mixed(shape: tuple[int, int]) -> pd.DataFrame:
    """With gaps, classes, dates and an ID."""
    table, rng = numbers(shape), np.random.default_rng(1)
    return table.mask(rng.random(shape) < 0.05).assign(
        b0=[f"P{i}" for i in range(len(table))],
        b1=rng.choice(["pine", "spruce", "birch, old"], len(table)),
        b2=rng.choice(["2021-03-05", "2022-11-30"], len(table)),
    )


def files() -> Iterator[tuple[str, Callable[[], pd.DataFrame], dict[str, Any]]]:
    european = {"sep": ";", "decimal": ","}
    yield "long.csv", lambda: numbers(LONG), {}
    yield "long_integers.csv", lambda: numbers(LONG).astype(int), {}
    yield "long_mixed.csv", lambda: mixed(LONG), {}
    yield "long_mixed.csv.gz", lambda: mixed(LONG), {}
    yield "long_european.csv", lambda: numbers(LONG), european
    yield "wide_2000.csv", lambda: numbers((20, 2_000)), {}
    yield "wide_2000_mixed.csv", lambda: mixed((20, 2_000)), {}
    yield "wide_20000.csv", lambda: numbers((200, 20_000)), {}


def seconds(read: Callable[[], object], runs: int) -> float:
    times = []
    for _ in range(runs):
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return min(times)


def main(word: str = "") -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, make, options in files():
            if word in name:
                path = Path(folder, name)
                fast = {"method": "gzip", "compresslevel": 1} if name.endswith("gz") else None
                make().to_csv(path, index=False, compression=fast, **options)
                runs = 4 if path.stat().st_size > 1e6 else 7
                ours = seconds(partial(read_table, path), runs)
                theirs = seconds(partial(pd.read_csv, path, **options), runs)
                print(f"{name:22}{ours:7.3f} s, pandas {theirs:6.3f} s: {ours / theirs:.1f} times")


if __name__ == "__main__":
    main(*sys.argv[1:])
