import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "cnngp_jax"
LAYERS = [
    *(
        "_types",
        "_imports",
        "_machine",
        "_xla",
        "_workers",
        "_kernels",
        "kernels",
        "_geometry",
        "_approximation",
    ),
    *("_sampling", "_prediction", "_model", "_numpyro", "_io", "_plots", "plots", "_cli"),
]
WRITERS = {("fitting", "_io"), ("result", "_io"), ("prediction", "_io")}


def test_imports_point_only_to_earlier_layers():
    against = set()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if own != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cnngp_jax."):
                other = node.module.split(".")[1]
                if LAYERS.index(other) > LAYERS.index(own):
                    against.add((path.stem, other))
    assert against == WRITERS
