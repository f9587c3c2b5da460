"""Options that several commands share, and their translation to Python arguments."""

import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cnngp_jax._types import import_extra

if TYPE_CHECKING:
    import pandas as pd

_CONNECT_SECONDS = 10
INPUT = click.Path(exists=True, path_type=Path)
OUTPUT = click.Path(dir_okay=False, path_type=Path)
_PRIORS = [
    *("Exponential", "Gamma", "HalfCauchy", "HalfNormal", "InverseGamma"),
    *("LogNormal", "LogUniform", "Normal", "Uniform"),
]


class Command(click.Command):
    """Lets `--coords` take any number of names, which click has no way to say."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        for argument in args:
            continues = spread[-2:-1] == ["--coords"] and not argument.startswith("-")
            spread += ["--coords", argument] if continues and not _is_file(argument) else [argument]
        return super().parse_args(ctx, spread)


def _is_file(argument: str) -> bool:
    return "." in argument and Path(argument).is_file()


def _together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


reading_options = _together(
    click.option(
        "--where", metavar="COLUMN=VALUE", multiple=True, help="Use only such rows. Repeatable."
    ),
    click.option("--encoding", help="Of a text file that is neither UTF-8 nor marked."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if unclear."),
    click.option("--missing", multiple=True, help="Another spelling of missing. Repeatable."),
    click.option("--layer", help="The sheet of a workbook, or the layer of a GeoPackage."),
)

unseen_option = click.option(
    "--unseen",
    type=click.Choice(["error", "missing"]),
    default="error",
    help="For rows with a level that the fit has not seen: stop, or leave them empty.",
)

goal_options = _together(
    click.option("--min-ess", type=int, help="Go on until every parameter has this ESS."),
    click.option("--max-draws", type=int, help="With --min-ess, the cap.  [default: 20000]"),
)

worker_options = _together(
    click.option("--jobs", "n_jobs", default=-1, help="Processes; -1 for one a core."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster's workers."),
    click.option("--progress/--no-progress", default=True, help="Show a progress bar."),
)

model_options = _together(
    click.option("--formula", required=True, help="Such as 'log(zinc) ~ sqrt(dist) + C(ffreq)'."),
    click.option(
        "--coords",
        multiple=True,
        metavar="X Y ...",
        help="The coordinate columns.  [default: the file's own, else x y]",
    ),
    click.option("--lonlat/--no-lonlat", default=None, help="Degrees?  [default: from the CRS]"),
    click.option("--crs", help="Such as EPSG:28992, for a file that carries none."),
    click.option(
        "--kernel",
        default="exponential",
        help="Or matern, matern32, matern52, squared_exponential, spherical; + makes a sum.",
    ),
    click.option(
        "--anisotropy", type=click.Choice(["axes", "rotated"]), help="A decay for each axis."
    ),
    click.option(
        "--family",
        type=click.Choice(["gaussian", "binomial", "negative_binomial"]),
        default="gaussian",
    ),
    click.option("--trials", metavar="COLUMN|NUMBER", help="For the binomial.  [default: 1]"),
    click.option("--offset", help="For the negative binomial, such as 'log(area)'."),
    click.option(
        "--varying", multiple=True, help="A coefficient that varies in space. Repeatable."
    ),
    click.option(
        "--method",
        type=click.Choice(["latent", "response", "conjugate"]),
        help="conjugate gives a first answer in seconds.  [default: latent; response if smooth]",
    ),
    click.option("--neighbors", default=15, help="How many sites each site conditions on."),
    click.option(
        "--clustering", type=click.Choice(["anchored", "leader", "exact"]), default="anchored"
    ),
    click.option("--radius", type=float, help="For leader.  [default: at the elbow]"),
    click.option("--tolerance", type=float, help="For anchored: the KL allowed.  [default: 0.02]"),
    click.option("--clusters", type=int, help="For anchored: kappa, instead of a tolerance."),
    click.option(
        "--prior",
        multiple=True,
        metavar="NAME=PRIOR",
        help="Such as 'phi=Uniform(1,30)', or 'phi=7' to fix it. Repeatable.",
    ),
    click.option("--chains", default=4, help="The number of chains."),
    click.option(
        "--warmup", type=int, help="Iterations a chain that are dropped.  [default: 500; NUTS 150]"
    ),
    click.option(
        "--draws", type=int, help="Iterations a chain that are kept.  [default: 1000; NUTS 300]"
    ),
    click.option("--seed", default=0, help="The same seed gives the same draws."),
    goal_options,
    worker_options,
)


def read(path: Path, options: dict[str, Any]) -> "pd.DataFrame":
    """Read a table, taking the reading options out of `options`."""
    from cnngp_jax._io.tables import read_table

    names = ("encoding", "decimal", "missing", "layer")
    table = read_table(path, **{name: options.pop(name) for name in names})
    if not len(table):
        raise ValueError(f"{path} has no rows.")
    for where in options.pop("where"):
        table = table[_matches(table, where)]
        if not len(table):
            raise ValueError(f"No row of {path} is left with {where}.")
    return table


def _matches(table: "pd.DataFrame", where: str) -> Any:
    from cnngp_jax._model.labels import find_value
    from cnngp_jax._model.table import column

    parts = re.fullmatch(r"\s*([^=]*[^<>!=\s])\s*==?\s*(.*?)\s*", where)
    if not parts:
        raise click.BadParameter("write it as COLUMN=VALUE.", param_hint="--where")
    return find_value(column(table, parts[1]), parts[2])


def use_scheduler(options: dict[str, Any]) -> None:
    """Take `--scheduler` out of `options`, and send work there until the command ends."""
    if (address := options.pop("scheduler")) is None:
        return
    from joblib import parallel_config

    distributed, context = import_extra("distributed", "dask"), click.get_current_context()
    try:
        client = context.with_resource(distributed.Client(address, timeout=_CONNECT_SECONDS))
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    context.with_resource(parallel_config(backend="dask", client=client))


def fit_arguments(options: dict[str, Any]) -> dict[str, Any]:
    import cnngp_jax as cn

    settings = {
        "leader": {"radius": options.pop("radius")},
        "anchored": {"tolerance": options.pop("tolerance"), "n_clusters": options.pop("clusters")},
        "exact": {},
    }
    given = {
        kind: {k: v for k, v in pairs.items() if v is not None} for kind, pairs in settings.items()
    }
    if len(given["anchored"]) > 1:
        raise click.UsageError("Give --tolerance or --clusters, not both.")
    chosen = options["clustering"]
    for kind in (kind for kind in given if given[kind] and kind != chosen):
        flags = ", ".join(f"--{name.removeprefix('n_')}" for name in given[kind])
        raise click.UsageError(f"{flags} applies only to --clustering {kind}.")
    priors = dict(map(_parse_prior, options.pop("prior")))
    names, trials = {field.name for field in fields(cn.Priors)} - {"by_name"}, options["trials"]
    general = {name: priors.pop(name) for name in names & set(priors)}
    return options | {
        "coords": options["coords"] or None,
        "clustering": getattr(cn, chosen.title())(**given[chosen]),
        "priors": cn.Priors(**general, by_name=priors),
        "trials": int(trials) if trials and trials.isdigit() else trials,
    }


def require_output(path: Path, *inputs: Path | None) -> None:
    from cnngp_jax._io.atomic import require_writable

    destination = require_writable(path)
    if destination.exists() and any(source and destination.samefile(source) for source in inputs):
        raise ValueError(f"{path} is an input of this command. Write to another file.")


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", text))


def _parse_prior(text: str) -> tuple[str, Any]:
    import numpyro.distributions as dist

    name, _, prior = (part.strip() for part in text.partition("="))
    call = re.fullmatch(r"(\w+)\((.*)\)", prior)
    if name != "beta" and _is_number(prior):
        return name, float(prior)
    if call and call[1] in (["Normal"] if name == "beta" else _PRIORS):
        try:
            return name, getattr(dist, call[1])(*map(float, call[2].split(",")), validate_args=True)
        except (TypeError, ValueError):
            pass
    raise click.BadParameter(
        f"cannot use {text!r}. Write a parameter's name, then '=', then a number or one of "
        f"{', '.join(_PRIORS)} with its arguments. beta takes only Normal.",
        param_hint="--prior",
    )
