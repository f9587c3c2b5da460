"""For the reference: the options of a function join its docstring only when it is imported."""

import inspect

import griffe


class AsImported(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if func.docstring and not func.name.startswith("_"):
            func.docstring.value = inspect.getdoc(griffe.dynamic_import(func.path)) or ""
