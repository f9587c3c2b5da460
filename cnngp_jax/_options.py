"""Every option, declared once. Python, the command line and the estimator read them from here.

The command line's help imports this file, so it must import nothing slow.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, ParamSpec, TypeVar, cast

from cnngp_jax._model import METHODS
from cnngp_jax._model.families import FAMILIES, LINKS

if TYPE_CHECKING:
    import os

    from cnngp_jax._gp.geometry import Clustering
    from cnngp_jax._gp.kernel import Kernel
    from cnngp_jax._model.families.own import Family
    from cnngp_jax._model.priors import Priors

UNSEEN = ("error", "missing", "new")

Parser = Callable[[str], object] | Sequence[str] | None
Arguments = ParamSpec("Arguments")
Options = TypeVar("Options")
Owner = TypeVar("Owner")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., object])


class Option(NamedTuple):
    help: str
    parse: Parser = str  # its flag's type or choices; None for no flag
    flag: str = ""  # if not made from its name
    repeatable: bool = False
    metavar: str | None = None
    estimator: bool = False  # whether `CNNGPRegressor` takes it


def option(default: object, help: str, parse: Parser = str, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(help, parse, **more)})


def required(help: str, parse: type | None = str) -> Any:
    return field(metadata={"option": Option(help, parse)})


def _count_or_auto(text: str) -> int | str:
    return text if text == "auto" else int(text)


def _count_or_name(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


_min_ess = partial(
    option,
    None,
    "Go on past `draws` until every parameter has this many effective draws.",
    int,
    estimator=True,
)
_max_draws = partial(
    option,
    None,
    "With `min_ess` or `auto`, the most draws a chain. By default 20,000.",
    int,
    estimator=True,
)
_n_jobs = partial(
    option,
    -1,
    "Cores to use; -1 for all of them.",
    int,
    flag="--jobs",
    estimator=True,
)
_covariates = partial(
    option,
    None,
    "Rasters, polygons or dense tables of covariates, by name. `'stack.tif:2'` names a band. "
    "One that changes is a cube, or `{2019: 'a.tif', 2021: 'b.tif'}`; as a flag, `sst@2019=a.tif`.",
    flag="--covariate",
    repeatable=True,
    metavar="NAME=FILE",
)
_missing = partial(
    option,
    (),
    "Codes for no data, such as `-9999`, or those of one column or covariate, as in "
    "`{'tcc': 255}` or `'tcc=255'`. `'tcc=none'` says that it has none.",
    repeatable=True,
)
_progress = partial(option, True, "Whether to show a progress bar.", bool)
_seed = partial(option, 0, "The same seed gives the same result, in any number of processes.", int)


@dataclass(frozen=True)
class ModelOptions:
    formula: str = required(
        "Such as `'log(zinc) ~ sqrt(dist) + C(soil)'`, or `'lead + zinc ~ dist'` for several "
        "responses. `+ (1 | county)` adds random intercepts, and `+ (1 + x | county)` slopes too. "
        "Rows with no response are left out."
    )
    data: Any = required("A pandas, Polars or GeoPandas frame, or an xarray grid.", None)
    coords: Sequence[str] | str | None = option(
        None,
        "The names of the coordinate columns, in any number of dimensions. By default a raster's "
        "or a geometry's own coordinates, else `x` and `y`.",
        repeatable=True,
        metavar="X Y ...",
    )
    _: KW_ONLY
    lonlat: bool | None = option(
        None,
        "Whether the first two are longitude and latitude; distance is then the chord, in km. By "
        "default it is taken from the CRS, or else from their names.",
        bool,
        estimator=True,
    )
    crs: object = option(
        None, "The coordinates' CRS, such as `EPSG:28992`, for data that carry none."
    )
    kernel: str | Kernel = option(
        "exponential",
        "`exponential`, `matern` (smoothness sampled), `matern32`, `matern52`, "
        "`squared_exponential`, `spherical`, or such names joined by `+`. In Python also a kernel "
        "object, which gives the form: its variance, decays and angle are sampled.",
        estimator=True,
    )
    anisotropy: str | None = option(
        None,
        "`axes` for a decay on each coordinate, `rotated` to turn the axes too.",
        ("axes", "rotated"),
        estimator=True,
    )
    neighbors: int = option(
        15, "m, the number of earlier sites that each site conditions on.", int, estimator=True
    )
    family: str | Family | None = option(
        None,
        f"The distribution of the response: {', '.join(f'`{name}`' for name in FAMILIES)}. By "
        "default `gaussian`, unless the response piles up at zero; then you must choose. In Python "
        "also a `Family` of your own.",
        tuple(FAMILIES),
    )
    link: str | None = option(
        None,
        "Instead of the family's usual one: `log` for measurements; `softplus` for amounts and "
        "counts; `probit`, `cloglog` or `cauchit` for chances, shares and classes.",
        LINKS,
    )
    below: str | None = option(
        None,
        "A column that is true where the real value is at most the one given, as at a limit of "
        "detection. A response written as `<0.01` says the same.",
        metavar="COLUMN",
    )
    above: str | None = option(None, "The same, where it is at least that.", metavar="COLUMN")
    weights: str | None = option(
        None, "A column by which each row's log likelihood is multiplied.", metavar="COLUMN"
    )
    trials: str | int | None = option(
        None, "For the binomials, a column or a number. By default one.", metavar="COLUMN|NUMBER"
    )
    offset: str | None = option(
        None, "A known part of the linear predictor: a column, or such as `'log(area)'`."
    )
    varying: Sequence[str] = option(
        (), "Coefficients that vary in space, each by a process of its own.", repeatable=True
    )
    factors: int | None = option(
        None,
        "With many responses, the number of spatial processes that they share. By default each "
        "has its own.",
        int,
    )
    hurdle: bool | str = option(
        False,
        "For a response with many zeros: model presence, and the values above zero by `family`. "
        "Presence has the formula's covariates, or those of its own formula, such as `'~ tcc'`.",
        metavar="[FORMULA]",
    )
    noise: str | None = option(
        None,
        "Covariates of the log noise variance, or of the log dispersion, such as `'~ tcc'`.",
        metavar="FORMULA",
    )
    noise_sd: str | None = option(
        None,
        "A column with each row's known standard error, which adds to the noise.",
        metavar="COLUMN",
    )
    nonstationary: bool = option(
        False,
        "Let the variances of the process and of the noise change over space.",
        bool,
        estimator=True,
    )
    time: str | None = option(
        None,
        "A column of numbers or dates. It adds a space-time process to the lasting spatial one.",
        metavar="COLUMN",
    )
    covariates: Mapping[str, Any] | None = _covariates()
    missing: Any = _missing()
    trend: str | None = option(
        None,
        "`least_squares` takes the trend from plain regression and kriges its residuals, which can "
        "predict better far from the data. By default the trend is learned with w.",
        ("least_squares",),
    )
    method: str | None = option(
        None,
        "`latent` samples w. `response` integrates it out and runs NUTS. `conjugate` "
        "holds the correlation and the noise ratio at one value, and gives a first answer in "
        "seconds. `laplace` approximates the posterior of any model, with no chain. "
        "By default `latent`, or `response` for a smooth kernel where that applies.",
        METHODS,
        estimator=True,
    )
    clustering: str | Clustering = option(
        "anchored",
        "`anchored`, `leader` (the paper's) or `exact` (the NNGP). In Python also such an object.",
        ("anchored", "leader", "exact"),
        estimator=True,
    )
    priors: Priors | None = option(None, "See `Priors`.", None, estimator=True)


@dataclass(frozen=True, kw_only=True)
class FitOptions(ModelOptions):
    chains: int = option(4, "The number of chains.", int, estimator=True)
    warmup: int | None = option(
        None,
        "Iterations a chain that tune the sampler and are dropped. With a number of `draws` "
        "it is 500, or 150 under NUTS.",
        int,
        estimator=True,
    )
    draws: int | str | None = option(
        None,
        "Iterations a chain that are kept. The default, `auto`, warms up until the "
        "chains have settled, and samples until every ESS is 400 and every R-hat under 1.01.",
        _count_or_auto,
        metavar="INTEGER|auto",
        estimator=True,
    )
    min_ess: int | None = _min_ess()
    max_draws: int | None = _max_draws()
    checkpoint: str | os.PathLike[str] | None = option(
        None, "A file that keeps the run's progress. If it exists, the run resumes from it.", None
    )
    seed: int = _seed()
    n_jobs: int = _n_jobs()
    progress: bool = _progress()


@dataclass(frozen=True)
class ExtendOptions:
    draws: int | None = option(None, "The draws a chain in all, counting those made so far.", int)
    _: KW_ONLY
    min_ess: int | None = _min_ess()
    max_draws: int | None = _max_draws()
    n_jobs: int = _n_jobs()
    progress: bool = _progress()


@dataclass(frozen=True)
class PredictOptions:
    data: Any = option(
        None,
        "The rows to predict at, with the coordinates and any covariates. By default the cells of "
        "the first of `covariates`.",
        None,
    )
    _: KW_ONLY
    covariates: Mapping[str, Any] | None = _covariates()
    mask: Any = option(
        None, "Polygons, or a file of them. Whatever lies outside is left empty.", metavar="FILE"
    )
    times: Any = option(
        (),
        "For a fit with `time`: repeat the rows at each of these numbers or dates.",
        flag="--time",
        repeatable=True,
        metavar="TIME",
    )
    target: str = option(
        "y",
        "`y`, a new observation; `signal`, its mean, or for the binomial its chance; `w`, all "
        "spatial terms of the linear predictor; the name of a varying coefficient, for its map; or "
        "the local `process_sd` or `noise_sd`. With a hurdle also `presence`, its chance, and "
        "`positive`, a new value where it is above zero. Of several responses, `richness` is how "
        "many are above zero.",
    )
    response: str | None = option(
        None, "Which one, of several. Predictions with the same seed are jointly drawn."
    )
    back_transform: bool | None = option(
        None,
        "For a formula such as `log(y) ~ x`, whether results are of y and not of its logarithm. By "
        "default means and totals over regions are of y, and rows are of the logarithm.",
        bool,
    )
    trials: int | None = option(
        None, "For the binomial, the trials of every row, in place of the fitted column.", int
    )
    missing: Any = _missing()
    unseen: str = option(
        "error",
        "For rows with a level new to the fit: `error`; `missing`, to leave them empty; or `new`, "
        "which gives a new group random effects of its own, and leaves other such rows empty.",
        UNSEEN,
    )
    extrapolate: bool = option(
        False, "Go on where places or covariates seem to be in other units than the fitted.", bool
    )
    calibrate: bool = option(
        True,
        "Where the fitted rows show a need, let the variance follow the local roughness, and turn "
        "to the trend between regions far from any data. Without it, the fitted model "
        "predicts alone.",
        bool,
    )
    joint: bool = option(
        True, "Condition new sites on each other too, and not on the fitted ones alone.", bool
    )
    neighbors: int = option(30, "How many sites each new site conditions on.", int)
    draws: int = option(500, "How many draws to simulate.", int)
    seed: int = _seed()
    n_jobs: int = _n_jobs()
    progress: bool = _progress()


@dataclass(frozen=True, kw_only=True)
class ValidationOptions:
    folds: int | str = option(
        5,
        "The number of folds, or a column with your own. Rows with none are always fitted.",
        _count_or_name,
        metavar="INTEGER|COLUMN",
    )
    hold_out: str = option(
        "hexagons",
        "`hexagons`; or, with `time`, `times` to hold out each run of times in turn, or `last` to "
        "forecast the last such run from the earlier ones.",
        ("hexagons", "times", "last"),
    )
    hexagons: int = option(
        20, "How many span the longer side. Choose them as wide as the gaps to be filled.", int
    )
    response: str | None = option(
        None, "Which one to score, of several. All are held out together."
    )
    calibrate: bool = option(True, "As in `predict`.", bool)


@dataclass(frozen=True)
class ReadOptions:
    path: str | os.PathLike[str] = required("The file.", None)
    _: KW_ONLY
    encoding: str | None = option(None, "Of a text file that is neither UTF-8 nor marked.")
    decimal: str | None = option(
        None, "The decimal mark, `.` or `,`, where the file leaves it open.", (".", ",")
    )
    missing: Any = _missing()
    layer: str | None = option(
        None,
        "The sheet of a workbook, the layer of a GIS file, a netCDF variable or group, or a file "
        "in an archive.",
    )


def declared(options: type) -> dict[str, tuple[Option, object]]:
    """Each option by name, with its default or `inspect.Parameter.empty`."""
    parameters = inspect.signature(options).parameters
    return {
        each.name: (each.metadata["option"], parameters[each.name].default)
        for each in fields(options)
    }


def documented(options: type) -> Callable[[Function], Function]:
    """End a function's docstring with the help of these options."""

    def decorate(function: Function) -> Function:
        lines = (
            textwrap.fill(
                f"{name}: {each.help}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
            )
            for name, (each, _) in declared(options).items()
        )
        function.__doc__ = "\n".join(
            [inspect.cleandoc(function.__doc__ or ""), "", "Args:", *lines]
        )
        return function

    return decorate


def takes(
    options: Callable[Arguments, Options],
) -> Callable[[Callable[[Options], Result]], Callable[Arguments, Result]]:
    """Give a function of one `options` object their fields as its arguments."""
    return lambda function: _spread(function, cast(type, options), 0)


def method_takes(
    options: Callable[Arguments, Options],
) -> Callable[
    [Callable[[Owner, Options], Result]], Callable[Concatenate[Owner, Arguments], Result]
]:
    return lambda function: _spread(function, cast(type, options), 1)


def _spread(
    function: Callable[..., Result], options: type, n_leading: int
) -> Callable[..., Result]:
    own = inspect.signature(function)
    leading = list(own.parameters.values())[:n_leading]
    signature = own.replace(parameters=[*leading, *inspect.signature(options).parameters.values()])

    @wraps(function)
    def call(*arguments: object, **named: object) -> Result:
        try:
            given = signature.bind(*arguments, **named).arguments
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        return function(*[given.pop(each.name) for each in leading], options(**given))

    vars(call)["__signature__"] = signature
    return documented(options)(call)
