"""An approximate posterior with no chain, in time and memory that grow as the sites do.

Each row's likelihood gives way to a parabola in its eta (`rows.py`). Then beta and all the terms' u
are jointly normal given the parameters (`normal.py`), whose own posterior is traced about
its mode (`search.py`, `approximation.py`). docs/method.md has the mathematics.
"""
