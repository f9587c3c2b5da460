"""Pieces of HTML. Every function escapes the text that it is given."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape
from typing import Any, NewType

import pandas as pd
from matplotlib.figure import Figure

from cnngp_jax._plots.canvas import png_bytes

Html = NewType("Html", str)

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ font-size: 1.6rem; line-height: 1.25 }} h3 {{ font-size: 1.05rem }}
h2 {{ font-size: 1.3rem; margin-top: 2.5rem; border-top: 1px solid #ddd; padding-top: 1rem }}
p, li {{ max-width: 46rem }} li {{ margin: .3rem 0 }}
img {{ max-width: 100% }} .table {{ overflow: auto; max-height: 36rem; overflow-wrap: normal }}
.side {{ display: grid; gap: 1rem; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 19rem), 1fr)) }}
.pair {{ grid-template-columns: repeat(auto-fit, minmax(min(100%, 22rem), 1fr)) }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #ddd }}
td {{ white-space: nowrap }} tbody th {{ text-align: left }}
.warning, .good {{ border-left: 4px solid #d98200; background: #fff4e0; padding: .5rem 1rem }}
.good {{ border-color: #2e7d32; background: #edf7ed }}
</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""


def page(title: str, parts: Iterable[Html]) -> str:
    return _PAGE.format(title=escape(title), body="\n".join(parts))


def heading(text: str, level: int = 2) -> Html:
    return Html(f"<h{level}>{escape(text)}</h{level}>")


def paragraph(text: str, kind: str = "") -> Html:
    return Html(f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>")


def bullets(texts: Iterable[str]) -> Html:
    return Html(f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>")


def table(frame: pd.DataFrame, **formats: Any) -> Html:
    with pd.option_context("display.max_colwidth", None):
        cells = frame.to_html(escape=True, border=0, na_rep="", **formats)
    return Html(f'<div class="table">{cells}</div>')


def image(figure: Figure, description: str) -> Html:
    data = b64encode(png_bytes(figure)).decode()
    return Html(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">')


def side_by_side(parts: Iterable[Html], kind: str = "") -> Html:
    """One under another, on a narrow screen."""
    return Html(f'<div class="side {kind}">{"".join(parts)}</div>')
