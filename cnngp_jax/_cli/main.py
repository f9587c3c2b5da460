"""The `cnngp` command."""

import warnings
from typing import Any

import click

from cnngp_jax._cli.demo import demo
from cnngp_jax._cli.fit import fit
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
            except BrokenPipeError:
                raise
            except (ValueError, OSError, MemoryError, ImportError) as error:
                raise click.ClickException(str(error)) from None


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    click.echo(f"{'Note' if category is DataNotice else 'Warning'}: {message}", err=True)


@click.group(cls=_PlainErrors, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="cnngp-jax")
def main() -> None:
    """Bayesian spatial regression for very large data."""


for _command in (demo, fit):
    main.add_command(_command)
