"""Parse the arithmetic inside a formula, with R's operators and their precedence.

The result is a tree of Python's `ast` nodes, whose `unparse` gives a term its name. Nothing is ever
handed to Python to run: `arithmetic.py` walks the tree.
"""

import ast
import re
import unicodedata
from typing import NamedTuple

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!{_LETTER}))"
    rf"|(?P<word>{_LETTER}+)|`(?P<quoted>[^`]+)`"
    r"""|(?P<text>'[^']*'|"[^"]*")"""
    r"|(?P<operator>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||\S)"
)

_NOT, _COMPARISON, _SIGN, _POWER = 3, 4, 8, 9
_BINARY: dict[str, tuple[int, type[ast.operator] | type[ast.cmpop]]] = {
    **dict.fromkeys(("|", "||"), (1, ast.BitOr)),
    **dict.fromkeys(("&", "&&"), (2, ast.BitAnd)),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "+": (5, ast.Add),
    "-": (5, ast.Sub),
    "*": (6, ast.Mult),
    "/": (6, ast.Div),
    # Python's spellings of these two bind as they do in Python, and R's as they do in R.
    "%": (6, ast.Mod),
    "//": (6, ast.FloorDiv),
    "%%": (7, ast.Mod),
    "%/%": (7, ast.FloorDiv),
    "%in%": (7, ast.In),
    **dict.fromkeys(("^", "**"), (_POWER, ast.Pow)),
}
_UNARY: dict[str, tuple[int, type[ast.unaryop]]] = {
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
    "!": (_NOT, ast.Invert),
}
_FLAGS = {"True": True, "TRUE": True, "False": False, "FALSE": False}


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def column_name(node: ast.Name) -> str:
    return node.id.strip("`")


def focal_parts(name: str) -> tuple[str, float] | None:
    """The covariate and the sd, if that is the name of a focal mean."""
    found = re.fullmatch(r"focal\((.+), (\d[\d.e+-]*)\)", name)
    return found and (found[1].strip("`"), float(found[2]))


def _focal(arguments: list[ast.expr]) -> ast.Name:
    """To the formula it is one more column, which `covariates` supply."""
    match arguments:
        case [ast.Name(id=name), ast.Constant(value=int() | float() as sd)] if 0 < sd < 1e300:
            if not focal_parts(name) and not isinstance(sd, bool):
                return ast.Name(f"focal({name}, {sd})")
    raise SyntaxError("focal takes a covariate and a distance above zero, as in focal(ndvi, 90)")


class Reader:
    """Takes tokens, or whole expressions, from the front of a formula."""

    def __init__(self, formula: str) -> None:
        self._tokens = [
            Token(found.lastgroup or "", found[found.lastgroup or 0], *found.span())
            for found in _TOKEN.finditer(formula)
        ][::-1]

    def __bool__(self) -> bool:
        return bool(self._tokens)

    def take(self) -> Token:
        if not self._tokens:
            raise SyntaxError("it ends too soon; is a bracket left open?")
        return self._tokens.pop()

    def skip(self, operator: str) -> bool:
        """Take the operator, if it is next."""
        return self._operator() == operator and bool(self.take())

    def expect(self, operator: str) -> None:
        if not self.skip(operator):
            raise SyntaxError(f"{self.take().text!r} is not allowed where {operator!r} is expected")

    def expression(self, weakest: int = 0) -> ast.expr:
        """As far as the first operator that binds less tightly than `weakest`."""
        left, compared = self._operand(), False
        while (entry := _BINARY.get(self._operator())) and entry[0] >= weakest:
            strength, operation = entry[0], entry[1]()
            if compared and strength == _COMPARISON:
                raise SyntaxError("a chain of comparisons is not allowed; join two with &")
            self.take()
            right = self.expression(strength + (strength != _POWER))
            compared = strength == _COMPARISON
            if isinstance(operation, ast.cmpop):
                left = ast.Compare(left, [operation], [right])
            else:
                left = ast.BinOp(left, operation, right)
        return left

    def call(self, name: str) -> ast.expr:
        """The rest of a call, after its opening bracket."""
        arguments, keywords = self._items(")")
        if name == "c" and not keywords:
            return ast.List(arguments)
        if name == "focal":
            named = [each.value for each in keywords if each.arg == "sd"]
            return _focal(arguments + named if len(named) == len(keywords) else [])
        return ast.Call(ast.Name(name), arguments, keywords)

    def _operator(self, ahead: int = 1) -> str:
        token = self._tokens[-ahead] if len(self._tokens) >= ahead else None
        return token.text if token and token.kind == "operator" else ""

    def _operand(self) -> ast.expr:
        kind, text, *_ = self.take()
        if kind == "number":
            return ast.Constant(float(text) if re.search("[.eE]", text) else int(text))
        if kind == "text":
            return ast.Constant(text[1:-1])
        if kind == "word" and self.skip("("):
            return self.call(text)
        if kind == "word" and text in _FLAGS:
            return ast.Constant(_FLAGS[text])
        if kind != "operator":
            plain = text.isidentifier() or kind == "word"
            return ast.Name(unicodedata.normalize("NFKC", text) if plain else f"`{text}`")
        if text in _UNARY:
            strength, operation = _UNARY[text]
            return ast.UnaryOp(operation(), self.expression(strength))
        if text == "[":
            items, keywords = self._items("]")
            if not keywords:
                return ast.List(items)
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        raise SyntaxError(f"{text!r} is not allowed where a number or a column is expected")

    def _items(self, closing: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        items, keywords = [], []
        while not self.skip(closing):
            if self._operator(2) == "=":
                name, _ = self.take().text, self.take()
                keywords.append(ast.keyword(name, self.expression()))
            else:
                items.append(self.expression())
            if not self.skip(","):
                self.expect(closing)
                break
        return items, keywords
