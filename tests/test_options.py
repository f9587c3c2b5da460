"""An option has one name, default and help, wherever it is offered."""

import inspect

import pytest

import cnngp_jax as cn
from cnngp_jax._cli.main import main
from cnngp_jax._options import ExtendOptions, FitOptions, PredictOptions, ReadOptions, declared


@pytest.mark.parametrize(
    ("options", "function", "command"),
    [
        (FitOptions, cn.fit, "fit"),
        (FitOptions, cn.fit, "cv"),
        (ExtendOptions, cn.Fit.extend, "extend"),
        (PredictOptions, cn.Fit.predict, "predict"),
        (ReadOptions, cn.read_table, "fit"),
    ],
)
def test_python_and_the_command_line_agree(options, function, command):
    parameters = inspect.signature(function).parameters
    flags = {flag.name: flag for flag in main.commands[command].params}
    for name, (option, default) in declared(options).items():
        assert parameters[name].default == default
        assert option.help in " ".join(function.__doc__.split())
        if option.parse and not option.repeatable and not flags[name].required:
            assert flags[name].default == default
            assert flags[name].help == option.help.replace("`", "")


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match=r"fit\(\) got an unexpected keyword argument 'neighbours'"):
        cn.fit("z ~ u", None, neighbours=5)
