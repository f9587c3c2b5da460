"""Options that several commands share, and their translation to Python arguments."""

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cnngp_jax as cn
from cnngp_jax._io.atomic import require_writable
from cnngp_jax._options import FitOptions, Option, ReadOptions, declared
from cnngp_jax._runtime.types import import_extra

if TYPE_CHECKING:
    import pandas as pd

    from cnngp_jax._runtime.types import Bools

Handler = Callable[..., None]
Decorator = Callable[[Handler], Handler]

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


def together(*options: Decorator) -> Decorator:
    def decorate(function: Handler) -> Handler:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def flags(options: type, *only: str) -> Decorator:
    """A flag for each of the declared options that has one, or for those named.

    `missing` serves both reading and the model, and comes with the first.
    """
    names = only or [name for name in declared(options) if name != "missing"]
    chosen = {name: each for name, each in declared(options).items() if name in names}
    return together(*(_flag(name, *each) for name, each in chosen.items() if each[0].parse))


def _flag(name: str, option: Option, default: object) -> Decorator:
    flag, parse = option.flag or _flag_name(name), option.parse
    settings: dict[str, Any] = {
        "help": option.help.replace("`", "") + " Repeatable." * option.repeatable,
        "metavar": option.metavar,
        "multiple": option.repeatable,
    }
    if default is inspect.Parameter.empty:
        settings["required"] = True
    elif not option.repeatable:
        settings["default"] = default
    if parse is bool:
        switch = flag if default is False else f"{flag}/--no-{flag[2:]}"
        return click.option(switch, name, is_flag=True, **settings)
    if default is False:  # It may stand alone, or take a value.
        settings |= {"is_flag": False, "flag_value": "~", "type": click.UNPROCESSED}
        return click.option(flag, name, callback=_true_if_alone, **settings)
    if option.repeatable and "=" in (option.metavar or ""):
        settings["callback"] = _by_name
    kind = click.Choice(parse) if isinstance(parse, Sequence) else parse
    return click.option(flag, name, type=kind, **settings)


def _true_if_alone(context: click.Context, flag: click.Parameter, value: object) -> object:
    return value == "~" or value


def _by_name(
    context: click.Context, flag: click.Parameter, given: Sequence[str]
) -> dict[str, Any] | None:
    """`sst@2019=a.tif` is that covariate's layer for one time."""
    pairs = {name.strip(): value for name, _, value in (text.partition("=") for text in given)}
    timed = {name.partition("@")[0] for name in pairs if "@" in name}
    if len(pairs) < len(given) or not all([*pairs, *pairs.values()]) or timed & set(pairs):
        raise click.BadParameter(f"write each as {flag.metavar}, with a name of its own.")
    found: dict[str, Any] = {}
    for key, value in pairs.items():
        name, at, time = key.partition("@")
        found[name] = found.get(name, {}) | {time: value} if at else value
    return found or None


def _flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def take(options: type, given: dict[str, Any]) -> dict[str, Any]:
    """Take the values of these options' flags out of `given`."""
    return {name: given.pop(name) for name in declared(options) if name in given}


reading_options = together(
    click.option(
        "--where", metavar="COLUMN=VALUE", multiple=True, help="Use only such rows. Repeatable."
    ),
    flags(ReadOptions, *declared(ReadOptions)),
)

scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster's workers."
)

model_options = together(
    flags(FitOptions),
    click.option("--radius", type=float, help="For leader.  [default: at the elbow]"),
    click.option("--tolerance", type=float, help="For anchored: the KL allowed.  [default: 0.02]"),
    click.option("--clusters", type=int, help="For anchored: kappa, instead of a tolerance."),
    click.option(
        "--prior",
        multiple=True,
        metavar="NAME=PRIOR",
        help="Such as 'phi=Uniform(1,30)', or 'phi=7' to fix it. Repeatable.",
    ),
    scheduler_option,
)


def read(path: Path, options: dict[str, Any]) -> "pd.DataFrame":
    """Read a table, taking the reading options out of `options`."""
    table = cn.read_table(path, **(reading := take(ReadOptions, options)))
    options["missing"] = reading["missing"]
    if not len(table):
        raise ValueError(f"{path} has no rows.")
    for where in options.pop("where"):
        table = table[_matches(table, where)]
        if not len(table):
            raise ValueError(f"No row of {path} is left with {where}.")
    return table


def require_companions(options: dict[str, Any], needs: Iterable[tuple[str, Sequence[str]]]) -> None:
    """Each of those options needs one of the others beside it."""
    for name, needed in needs:
        if options[name] and not any(map(options.get, needed)):
            raise click.UsageError(f"--{name} needs --{needed[0]}.".replace("_", "-"))


def _matches(table: "pd.DataFrame", where: str) -> "Bools":
    from cnngp_jax._data.columns.cells import column
    from cnngp_jax._data.columns.column_types import find_value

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
        named = ", ".join(_flag_name(name.removeprefix("n_")) for name in given[kind])
        raise click.UsageError(f"{named} applies only to --clustering {kind}.")
    priors = dict(map(_parse_prior, options.pop("prior")))
    names, trials = {field.name for field in fields(cn.Priors)} - {"by_name"}, options["trials"]
    general = {name: priors.pop(name) for name in names & set(priors)}
    return options | {
        "coords": options["coords"] or None,
        "clustering": getattr(cn, chosen.title())(**given[chosen]),
        "priors": cn.Priors(**general, by_name=priors),
        "trials": int(trials) if trials and trials.isdigit() else trials,
    }


def require_output(path: Path, options: dict[str, Any], *inputs: Path | None) -> None:
    """Before the work: it must be none of `inputs`, and no file that `options` name."""
    from cnngp_jax._io.reading.origins import files_of

    named = (options.get("mask"), options.get("polygons"))
    require_writable(path, files_of(*inputs, *named, covariates=options.get("covariates")))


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
