"""The `cnngp` command."""

import warnings
from typing import Any

import click

from cnngp_jax._cli.demo import demo
from cnngp_jax._cli.fit import cv, fit, summary
from cnngp_jax._cli.predict import predict
from cnngp_jax._cli.report import report
from cnngp_jax._types import DataNotice, ReliabilityWarning


class _PlainErrors(click.Group):
    """Shows a user's mistake as one message with exit code 1, and warnings without their source."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            for category in (DataNotice, ReliabilityWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt:
                click.echo("\nStopped.", err=True)
                ctx.exit(130)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, MemoryError, ImportError) as error:
                raise click.ClickException(str(error)) from None


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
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
    1 a problem with the data or files, 2 a mistake in the command, 130 interrupted.
    """


for _command in (cv, demo, fit, predict, report, summary):
    main.add_command(_command)
