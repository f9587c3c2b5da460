"""The `cnngp` command."""

import atexit
import gc
import os
import platform
import signal
import tempfile
import warnings
from concurrent.futures import BrokenExecutor
from pathlib import Path

import click

from cnngp_jax._cli.demo import demo
from cnngp_jax._cli.fit import cv, extend, fit, summary
from cnngp_jax._cli.predict import predict
from cnngp_jax._cli.report import report
from cnngp_jax._io.atomic import on_termination
from cnngp_jax._runtime.types import DataNotice, ReliabilityWarning

_CACHE_BYTES = 256 * 2**20


class _Terminated(KeyboardInterrupt):
    """A signal from a scheduler or a closed terminal, which stops a command as Ctrl-C does."""


def _terminate(number: int, frame: object) -> None:
    raise _Terminated(number)


class _PlainErrors(click.Group):
    """Shows a user's mistake as one message with exit code 1, and warnings without their source."""

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings(), on_termination(_terminate):
            for category in (DataNotice, ReliabilityWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt as stop:
                click.echo("\nStopped.", err=True)
                ctx.exit(128 + (stop.args[0] if isinstance(stop, _Terminated) else signal.SIGINT))
            except BrokenExecutor:
                raise click.ClickException(
                    "A worker process was killed, perhaps for lack of memory. Lower --jobs."
                ) from None
            except BrokenPipeError:
                raise
            except (ValueError, OSError, MemoryError, ImportError) as error:
                raise click.ClickException(str(error)) from None


def _show_warning(
    message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    click.echo(f"{'Note' if category is DataNotice else 'Warning'}: {message}", err=True)


@click.group(
    cls=_PlainErrors,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
)
@click.version_option(package_name="cnngp-jax")
def main() -> None:
    """Bayesian spatial regression for very large data.

    Fit a table or raster, predict where it has gaps, and check the result. Exit codes: 0 done,
    1 unusable data, files or values, 2 a malformed command, 130 interrupted, 143 terminated.
    """
    _keep_compiled_programs()
    atexit.register(gc.freeze)  # A last search for garbage would take most of a second.


def _keep_compiled_programs() -> None:
    """Turn on JAX's cache, by host because it holds machine code. JAX reads these on import."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "cnngp-jax" / platform.node()
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    except (OSError, RuntimeError):
        pass  # With no home to write to, every run compiles.


for _command in (cv, demo, extend, fit, predict, report, summary):
    main.add_command(_command)
