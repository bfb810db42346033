"""Choosing events by their fields, with a query that pandas evaluates as a whole.

Beside pandas's own syntax, a query may use `=` for `==`, text without quotation marks, and the
names of events. Those are rewritten first. A query only compares: it can run no other code.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quietfield.base.errors import InputError, listing
from quietfield.core.warning import warn
from quietfield.read.marks import Event
from quietfield.read.tables import MISSING, as_number, plain_form

LONGEST = 2000  # characters
_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
_JOINTS = re.compile(rf"{_QUOTED}|(?P<joint>&&?|\|\|?|(?<=[\s)])(?:and|or)(?=[\s(]))")
_OPENING = re.compile(r"(?:[\s(~]|not\b)*")
_COMPARISON = re.compile(r"([^=<>!'\"`]+?)\s*(==?|!=|<=?|>=?)\s*([^=<>]+)")
_SYNTAX = (
    ast.Expression, ast.BoolOp, ast.boolop, ast.UnaryOp, ast.unaryop, ast.Compare, ast.cmpop,
    ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Name, ast.Load,
    ast.Constant, ast.List, ast.Tuple, ast.Call, ast.keyword, ast.Attribute,
)  # fmt: skip
_METHODS = {
    "str", "startswith", "endswith", "contains", "match", "fullmatch", "len", "lower", "upper",
    "isin", "isna", "notna", "isnull", "notnull", "between", "abs", "mean", "median", "std",
    "quantile", "min", "max", "shift",
}  # fmt: skip


def is_query(text: str, events: Sequence[Event]) -> bool:
    """Whether a label that matches no event is a query: it has a comparison, or names a field."""
    fields = {str(key) for event in events for key in event.fields}
    return bool(re.search("[=<>`]", text) or fields & set(re.findall(r"\w+", text)))


def query(text: str, events: Sequence[Event], named: Callable[[str], list[Event]]) -> list[Event]:
    """The events for which the query is true. `named` gives those that answer to a name."""
    from pandas import Series

    if len(text) > LONGEST:
        raise InputError(f"A query may have at most {LONGEST} characters. Shorten it.")
    table = _Table(events, named)
    try:
        tree = ast.parse(table.rewritten(text), mode="eval")
        table.check(tree)
        expression = ast.unparse(table.visit(tree))
        answer = table.frame.eval(expression, engine="python", local_dict={}, global_dict={})
        if not isinstance(answer, Series) or not answer.dropna().isin([True, False]).all():
            raise ValueError("it is not true or false for each event")
    except InputError:
        raise
    except Exception as error:
        cause = error.msg if isinstance(error, SyntaxError) else str(error).rstrip(".")
        raise InputError(
            f"The query {text!r} cannot be evaluated: {cause}. Write comparisons, with no units, "
            f"and join them by and, or and not. The fields are: {listing(table.fields)}."
        ) from None
    chosen = answer.isin([True]).to_numpy() & table.concerned()
    if not chosen.any():
        raise InputError(f"No event has {text}. {table.values()}")
    table.warn(chosen, text)
    return [events[index] for index in np.flatnonzero(chosen).tolist()]


class _Table(ast.NodeTransformer):
    """The events' fields as a data frame, and what a query asks of them."""

    def __init__(self, events: Sequence[Event], named: Callable[[str], list[Event]]) -> None:
        from pandas import DataFrame

        self.events, self.named = events, named
        rows = [{str(key): value for key, value in event.fields.items()} for event in events]
        self.frame = DataFrame(rows, index=range(len(rows))).apply(_typed)
        self.fields: list[str] = list(self.frame)
        self.labels = {plain_form(text) for e in events for text in (e.name, *e.labels, e.code)}
        self.columns: dict[str, str] = {}  # the field behind each name in the rewritten query
        self.masks: list[str] = []  # the columns that stand for events' names
        self.absent: dict[str, list[str]] = {}  # by field, text that no event has

    def field(self, name: str) -> str | None:
        alike = (own for own in self.fields if plain_form(own) == plain_form(name))
        return name if name in self.fields else next(alike, None)

    def column(self, name: str) -> str:
        """A Python name for the field's column."""
        if (field := self.field(name)) is None:
            raise InputError(
                f"The events have no field {name!r}. Their fields are: {listing(self.fields)}."
            )
        alias = f"_field_{self.fields.index(field)}"
        self.frame[alias], self.columns[alias] = self.frame[field], field
        return alias

    def rewritten(self, text: str) -> str:
        """In Python's syntax. As in pandas, & and | bind as weakly as `and` and `or`."""
        words, start = [], 0
        for match in _JOINTS.finditer(text):
            if match["joint"]:
                words.append(self._term(text[start : match.start()]))
                words.append("and" if match["joint"][0] in "&a" else "or")
                start = match.end()
        whole = " ".join([*words, self._term(text[start:])]).strip()
        return re.sub(_QUOTED, lambda m: self.column(m[0][1:-1]) if m[0][0] == "`" else m[0], whole)

    def _term(self, text: str) -> str:
        """Rewrite the part between two logical operators, keeping its brackets and negations."""
        opening = match[0] if (match := _OPENING.match(text)) else ""
        core, closing = text[len(opening) :].strip(), ""
        while core.endswith(")") and core.count(")") > core.count("("):
            core, closing = core[:-1].rstrip(), closing + ")"
        return opening + self._shorthand(core) + closing

    def _shorthand(self, text: str) -> str:
        parts = _COMPARISON.fullmatch(text)
        if parts and (field := self.field(parts[1])):
            sign = "==" if parts[2] == "=" else parts[2]
            return f"{self.column(field)} {sign} {self._operand(field, parts[2], parts[3])}"
        if parts:
            return f"{parts[1]} {'==' if parts[2] == '=' else parts[2]} {parts[3]}"
        is_name = any(
            plain_form(own) in self.labels for own in (text, text.partition(":")[2]) if own
        )
        if is_name and text in self.fields:
            raise InputError(
                f"{text} is both an event and a field. For the field, write {text} == True; for "
                f"the event, {self.named(text)[0].origin}:{text}."
            )
        if is_name:
            own = set(self.named(text))
            self.masks.append(f"_name_{len(self.masks)}")
            self.frame[self.masks[-1]] = [event in own for event in self.events]
            return self.masks[-1]
        return text

    def _operand(self, field: str, sign: str, text: str) -> str:
        """A number, text that lacks its quotation marks, or else an expression."""
        if (number := as_number(text)) is not None:
            return repr(number)
        if sign[0] in "<>" or text[0] in "'\"`[" or text in ("True", "False"):
            return text
        is_value, is_field = bool(self._holding(field, text)), self.field(text) is not None
        if is_value and is_field and sign != "=":
            raise InputError(
                f"{text} is both a field and a value of {field}. Write '{text}' for the value, or "
                f"`{text}` for the field."
            )
        return repr(text) if is_value or (text.isidentifier() and not is_field) else text

    def check(self, tree: ast.AST) -> None:
        for node in ast.walk(tree):
            is_method = not isinstance(node, ast.Attribute) or node.attr in _METHODS
            repeats = isinstance(node, ast.BinOp) and any(
                isinstance(each, ast.List | ast.Tuple)
                or isinstance(getattr(each, "value", None), str | bytes)
                for each in ast.walk(node)
            )
            if not isinstance(node, _SYNTAX) or not is_method or repeats:
                raise ValueError(f"{getattr(node, 'attr', 'its syntax')} is not allowed in a query")

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_function = node.id == "abs" and "abs" not in self.fields
        if is_function or node.id in self.columns or node.id in self.masks:
            return node
        return ast.Name(self.column(node.id))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """A value is replaced by the cells that hold it, however they spell it."""
        self.generic_visit(node)
        left, sign, right = node.left, node.ops[0], node.comparators[-1]
        if isinstance(sign, ast.Eq | ast.NotEq) and isinstance(left, ast.Constant):
            left, right = right, left
        field = self.columns.get(getattr(left, "id", ""))
        if not field or len(node.ops) > 1 or isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            return node
        try:
            stated = ast.literal_eval(right)
        except ValueError:  # another field, or arithmetic
            return node
        cells = []
        for value in stated if isinstance(stated, list | tuple) else [stated]:
            cells += (own := self._holding(field, value))
            if not own and isinstance(value, str):
                self.absent.setdefault(field, []).append(value)
        member = ast.In() if isinstance(sign, ast.Eq | ast.In | ast.Is) else ast.NotIn()
        return ast.Compare(left, [member], [ast.List([ast.Constant(cell) for cell in cells])])

    def _holding(self, field: str, value: object) -> list[Any]:
        """A cell such as `[1, 2]` holds several values, as for an event in two of ERPLAB's bins."""
        cells, wanted = self.frame[field].dropna().unique().tolist(), plain_form(str(value))
        own = [cell for cell in cells if cell == value]
        own = own or [cell for cell in cells if plain_form(str(cell)) == wanted]
        lists = (cell for cell in cells if isinstance(cell, str) and re.fullmatch(r"\[.*]", cell))
        return own + [cell for cell in lists if wanted in map(plain_form, cell[1:-1].split(", "))]

    def concerned(self) -> Any:
        """Which events have any of the query's fields or names. The others are of another kind."""
        used = set(self.columns.values())
        has_field = [not used or not used.isdisjoint(map(str, e.fields)) for e in self.events]
        return np.array(has_field) | self.frame[self.masks].any(axis=1).to_numpy()

    def values(self) -> str:
        return " ".join(
            f"The values of {field} are: {listing(self.frame[field].dropna().unique())}."
            for field in dict.fromkeys(self.columns.values())
        )

    def warn(self, chosen: Any, text: str) -> None:
        for field, values in self.absent.items():
            warn("query_value_absent", field=field, values=values)
        is_negated = re.search(r"!=|~|\bnot\b", text)
        for field in dict.fromkeys(self.columns.values()) if is_negated else ():
            if count := int(self.frame[field][chosen].isna().sum()):
                warn("query_takes_missing", field=field, count=count)


def _typed(column: Any) -> Any:
    """Numbers that are stored as text become numbers."""
    texts = {cell for cell in column.astype(object) if isinstance(cell, str)}
    numbers = {text: as_number(text) for text in texts}
    is_numeric = all(n is not None or text.lower() in MISSING for text, n in numbers.items())
    if not is_numeric or set(numbers.values()) <= {None}:
        return column
    return column.astype(object).map(lambda cell: numbers.get(cell, cell)).astype(float)
