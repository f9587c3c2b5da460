"""Split a formula into its terms, and find the role of each column in them.

formulaic expands the algebra of terms. It sees only stand-ins for the factors, because it would
run their text as Python.
"""

import ast
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import partial
from typing import NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from cnngp_jax._data.columns.column_types import Role
from cnngp_jax._data.formulas.expressions import Reader, column_name
from cnngp_jax._data.formulas.functions import (
    BASES,
    CONSTANTS,
    CONTRASTS,
    COUNTERPARTS,
    FUNCTIONS,
    KEYWORDS,
    KNOWN,
    LEARNED,
    function_name,
)

MAX_FORMULA_LENGTH = 10_000
SMOOTH = "s"
_MAX_BASIS_SIZE = 1000
_GROUP = re.compile(r"([~+]) \( ([^()|]+) (\|\|?) (f\d+(?: [:/] f\d+)*) \)(?= [-+]|$)")
_ADDED = re.compile(r"([~+]) f(\d+)(?= [-+]|$)")


class Side(NamedTuple):
    """One side of a formula."""

    formula: SimpleFormula  # whose factors are looked up by name
    factors: dict[str, ast.expr]
    roles: dict[str, Role]  # by column, in order of appearance

    @property
    def columns(self) -> list[str]:
        return list(self.roles)


class GroupTerm(NamedTuple):
    """Such as `(1 + depth | vessel)`."""

    columns: tuple[str, ...]  # whose combinations are the levels
    side: Side  # what has an effect of its own at each level
    correlated: bool  # false for `||`


def parse_formula(text: str, calls: Collection[str] = ()) -> tuple[Side, Side]:
    """The response's side and the covariates' side, less any groups and added `calls`."""
    if not isinstance(text, str) or len(text) > MAX_FORMULA_LENGTH:
        raise ValueError(f"formula must be a string of at most {MAX_FORMULA_LENGTH:,} characters.")
    try:
        words, factors = with_stand_ins(text)
        if "." in words:
            raise SyntaxError("'.' is not supported, so name the covariates")
        fixed = _GROUP.sub(_left_out, " ".join(words))
        fixed = _ADDED.sub(partial(_in_place_of_call, factors, calls), fixed)
        nodes = list(factors.values())
        for number in (n for n in re.findall(r"\bf(\d+)\b", fixed) if _calls(nodes[int(n)], calls)):
            raise SyntaxError(f"{ast.unparse(nodes[int(number)])} must stand alone, added with +")
        if re.search(r"\( [^()]*\|", fixed):
            raise SyntaxError("a group must be added as + (1 | county) or + (1 + x | county)")
        formula = Formula(fixed)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = re.sub(r"\bf(\d+)\b", "...", str(error).splitlines()[0])
        raise ValueError(f"Cannot read the formula {text!r}: {reason}") from None
    sides = [getattr(formula, name, None) for name in ("lhs", "rhs")]
    if not all(isinstance(side, SimpleFormula) for side in sides) or not len(formula.lhs):
        raise ValueError(f"The formula must look like 'y ~ x1 + x2' or 'y ~ 1', not {text!r}.")
    for word in words[: words.index("~")]:
        if not re.fullmatch(r"[\w.+()]+", word):
            raise ValueError(
                f"In a formula {word!r} is not arithmetic. Write the response as in "
                "I(a / b), or join several responses with +."
            )
    left, right = (
        _side(_renamed(side, list(factors)), factors) for side in (formula.lhs, formula.rhs)
    )
    for node in (node for factor in left.factors.values() for node in ast.walk(factor)):
        # These would learn another scale from held-out rows.
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in LEARNED:
            raise ValueError(f"{name}() cannot be applied to a response; compute it as a column.")
    return left, right


def parse_covariates(argument: str, text: str, calls: Collection[str] = ()) -> Side:
    """Of a formula with no response, given as that argument."""
    if not isinstance(text, str) or not text.lstrip().startswith("~"):
        raise ValueError(f"{argument} takes a formula such as '~ x1 + x2', not {text!r}.")
    return parse_formula(f"y {text}", calls)[1]


def right_side(text: str) -> str:
    reader = Reader(text)
    while (token := reader.take())[:2] != ("operator", "~"):
        pass
    return text[token.end :].strip()


def group_terms(text: str) -> list[GroupTerm]:
    """Each `(1 | a)`, `(1 + x | a:b)` and the like. `(1 | a/b)` is `(1 | a) + (1 | a:b)`."""
    words, factors = with_stand_ins(text)
    nodes, terms = list(factors.values()), {}
    for _, effects, bar, groups in _GROUP.findall(" ".join(words)):
        try:
            side = _side(_renamed(Formula(f"y ~ {effects}").rhs, list(factors)), factors)
        except FormulaicError:
            raise ValueError(f"Cannot read what stands before | in the formula {text!r}.") from None
        columns: list[str] = []
        for part in groups.split(" / "):
            for node in (nodes[int(word[1:])] for word in part.split(" : ")):
                if not isinstance(node, ast.Name):
                    raise ValueError(f"A group must be a column, not {ast.unparse(node)}.")
                columns.append(column_name(node))
            own = tuple(dict.fromkeys(columns))
            terms[own, effects] = GroupTerm(own, side, bar == "|")
    return list(terms.values())


def added_calls(text: str, name: str, keywords: Collection[str] = ()) -> list[ast.Call]:
    """Each call of that name that is added to the formula, as in `+ name(depth)`."""
    words, factors = with_stand_ins(text)
    added = {int(number) for _, number in _ADDED.findall(" ".join(words))}
    nodes = (node for number, node in enumerate(factors.values()) if number in added)
    calls = [node for node in nodes if isinstance(node, ast.Call) and _calls(node, [name])]
    for call in calls:
        if len(call.args) != 1 or any(each.arg not in keywords for each in call.keywords):
            more = "".join(f" and {each}=" for each in keywords)
            raise ValueError(f"{name}() takes 1 covariate{more}, unlike {ast.unparse(call)}.")
    return calls


def side_of(*nodes: ast.expr) -> Side:
    """With a term for each expression of numbers, and no intercept."""
    side = _of_nodes(*nodes)
    return side._replace(
        roles={n: Role.NUMBER if own == Role.TERM else own for n, own in side.roles.items()}
    )


def _of_nodes(*nodes: ast.expr) -> Side:
    factors = {_name_of(node): node for node in nodes}
    return _side([Term([Factor(name, eval_method="lookup")]) for name in factors], factors)


def factor_side(columns: Iterable[str]) -> Side:
    """Which takes those columns as labels."""
    return _of_nodes(*(ast.Call(ast.Name("C"), [ast.Name(f"`{name}`")], []) for name in columns))


def _calls(node: ast.expr, names: Collection[str]) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) in names


def _left_out(found: re.Match[str]) -> str:
    return "~ 1" * (found[1] == "~")


def _in_place_of_call(
    factors: dict[str, ast.expr], calls: Collection[str], found: re.Match[str]
) -> str:
    """A smooth leaves its straight line among the coefficients, and any other call nothing."""
    if not _calls(node := list(factors.values())[int(found[2])], calls):
        return found[0]
    if not (_calls(node, [SMOOTH]) and isinstance(node, ast.Call) and node.args):
        return _left_out(found)
    factors.setdefault(name := _name_of(node.args[0]), node.args[0])
    return f"{found[1]} f{list(factors).index(name)}"


def _name_of(node: ast.expr) -> str:
    return column_name(node) if isinstance(node, ast.Name) else ast.unparse(node)


def refuse_idle_powers(text: str) -> None:
    """As in R, `x^2` outside `I(...)` crosses x with itself, which is x."""
    words, factors = with_stand_ins(text)
    for number, power in re.findall(r"\bf(\d+) (?:\^|\*\*) (\d+)", " ".join(words)):
        name = list(factors)[int(number)]
        raise ValueError(
            f"In a formula {name}^{power} is just {name}. For a power write I({name}^{power})."
        )


def split_terms(side: Side) -> list[Side]:
    return [_side([term], side.factors) for term in side.formula]


def with_stand_ins(text: str) -> tuple[list[str], dict[str, ast.expr]]:
    """The words of the formula, with `f0` for its first factor and so on; and the factors."""
    reader, words, factors = Reader(text), [], dict[str, ast.expr]()
    while reader:
        kind, word, *_ = reader.take()
        if kind == "word" and reader.skip("("):
            name = ast.unparse(node := reader.call(word))
        elif (kind, word) == ("operator", "{"):
            name = ast.unparse(node := reader.expression())
            reader.expect("}")
        elif kind == "quoted" or (kind in ("word", "number") and word.strip("0123456789.")):
            name, node = word, ast.Name(f"`{word}`")
        else:
            words.append(word)
            continue
        factors.setdefault(name, node)
        words.append(f"f{list(factors).index(name)}")
    return words, factors


def _renamed(terms: Iterable[Term], names: list[str]) -> list[Term]:
    def named(factor: Factor) -> Factor:
        literal = factor.eval_method is Factor.EvalMethod.LITERAL
        return factor if literal else Factor(names[int(factor.expr[1:])], eval_method="lookup")

    return [Term([named(factor) for factor in term.factors]) for term in terms]


def _side(terms: Iterable[Term], known: dict[str, ast.expr]) -> Side:
    formula, roles = SimpleFormula(list(terms)), defaultdict[str, Role](lambda: Role(0))
    names = (factor.expr for term in formula for factor in term.factors)
    factors = {name: known[name] for name in names if name in known}
    for name, node in factors.items():
        _Inspector(name, roles).visit(node, Role.TERM)
    return Side(formula, factors, dict(roles))


class _Inspector(NamedTuple):
    """Refuses anything unknown, and notes the role of each column."""

    term: str
    roles: dict[str, Role]

    def visit(self, node: ast.expr, role: Role) -> None:
        match node:
            case ast.Name(id="np.pi") | ast.Constant(value=int() | float()):
                pass
            case ast.Name():
                self.roles[column_name(node)] |= role
            case ast.UnaryOp():
                self.visit(node.operand, Role.NUMBER)
            case ast.BinOp():
                self.visit(node.left, Role.NUMBER)
                self.visit(node.right, Role.NUMBER)
            case ast.Compare(left=left, ops=[operator], comparators=[right]):
                self._visit_comparison(left, operator, right)
            case ast.Call():
                self._visit_call(node, role)
            case _:
                raise self._refusal(node)

    def _visit_comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> None:
        if isinstance(operator, ast.In):
            self._require_constant(right)
        matching = isinstance(operator, ast.Eq | ast.NotEq | ast.In)
        for own, other in ((left, right), (right, left)):
            if not isinstance(own, ast.Constant) and not (own is right and _has_text(own)):
                role = Role.MATCHED if _has_text(other) else Role.TERM
                for item in own.elts if isinstance(own, ast.List) else [own]:
                    self.visit(item, role if matching else Role.NUMBER)

    def _visit_call(self, call: ast.Call, role: Role) -> None:
        name = function_name(ast.unparse(call.func))
        if name in COUNTERPARTS:
            raise self._refusal(call, f"Use {COUNTERPARTS[name]} in its place.")
        known = name in KNOWN - set(CONTRASTS) and call.args
        if not known or any(keyword.arg not in KEYWORDS for keyword in call.keywords):
            raise self._refusal(call)
        sizes = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
        for size in sizes + call.args[1:2] + call.args[3:4] if name in BASES else []:
            value = getattr(size, "value", None)
            if not isinstance(value, int) or value > _MAX_BASIS_SIZE:
                raise self._refusal(call, f"Its size must be a whole number to {_MAX_BASIS_SIZE}.")
        self.visit(call.args[0], {"C": Role.FACTOR, "I": role}.get(name, Role.NUMBER))
        for option in [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
            if name in FUNCTIONS:
                self.visit(option, Role.NUMBER)
            else:
                self._require_constant(option)

    def _require_constant(self, option: ast.expr) -> None:
        """An option that came from a column would differ between the fitted rows and new ones."""
        called = {id(node.func) for node in ast.walk(option) if isinstance(node, ast.Call)}
        for node in ast.walk(option):
            allowed = {*CONTRASTS, *(FUNCTIONS if id(node) in called else CONSTANTS)}
            if isinstance(node, ast.Name) and function_name(node.id) not in allowed:
                raise self._refusal(
                    node, "Only numbers, quoted text and contrasts can stand there."
                )

    def _refusal(self, node: ast.AST, remedy: str | None = None) -> ValueError:
        remedy = remedy or (
            "Terms may use columns, numbers, arithmetic, comparisons and "
            f"{', '.join(sorted(KNOWN, key=str.lower))}. Compute anything else as a column first."
        )
        return ValueError(
            f"{ast.unparse(node)!r} is not allowed in the formula term {self.term!r}. {remedy}"
        )


def _has_text(node: ast.expr) -> bool:
    items = node.elts if isinstance(node, ast.List) else [node]
    return any(isinstance(getattr(item, "value", None), str) for item in items)
