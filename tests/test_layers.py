"""The shape of the source: which way imports run, and who may ask which model it serves."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from cnngp_jax._model import METHODS
from cnngp_jax._model.families import FAMILIES

PACKAGE = Path(__file__).parents[1] / "cnngp_jax"
LAYERS = [
    *(
        "_runtime",
        "_gp",
        "kernels",
        "_data",
        "_model",
        "_infer",
        "_predict",
        "_evaluate",
    ),
    *(
        "_io",
        "_options",
        "_parts",
        "_saved",
        "_api",
        "_numpyro",
        "_plots",
        "plots",
        "__init__",
        "_cli",
    ),
]
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text()
    for path in PACKAGE.rglob("*.py")
}


def layer(module):
    return module.partition(".")[0]


def imports_of(module):
    """Anywhere in the file, so also inside functions and for type checking."""
    names = []
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    for name in (name for name in names if layer(name) == "cnngp_jax"):
        parts = name.split(".")[1:]
        holders = (parts, parts[:-1], [*parts, "__init__"], [*parts[:-1], "__init__"])
        yield next(each for each in map(".".join, holders) if each in SOURCES)


def test_imports_point_only_to_earlier_layers():
    pairs = [(module, other) for module in SOURCES for other in imports_of(module)]
    assert [(a, b) for a, b in pairs if LAYERS.index(layer(b)) > LAYERS.index(layer(a))] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports_of(module)) for module in SOURCES}
    assert set(TopologicalSorter(graph).static_order()) == set(SOURCES)


@pytest.mark.parametrize(
    ("home", "names", "classes"),
    [
        # "beta" also names the coefficients.
        (
            "_model",
            set(FAMILIES) - {"beta"},
            r"\w*Likelihood|Gaussian|\w*Binomial|Poisson|Gamma|Beta|StudentT",
        ),
        ("_infer", METHODS, r"\w*Method|Latent|Response|Conjugate"),
    ],
)
def test_few_files_ask_which_family_or_method_they_serve(home, names, classes):
    name = rf"""\(?["'](?:{"|".join(names)})["']"""
    asks = re.compile(rf"(?:[=!]=| in) {name}|isinstance\([^,]+, (?:{classes})\b")
    asking = [module for module, text in SOURCES.items() if asks.search(text)]
    assert len([module for module in asking if layer(module) != home]) <= 3
