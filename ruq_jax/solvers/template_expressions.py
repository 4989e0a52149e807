"""Jinja2, with expressions that mean what they mean in Python.

Jinja2 itself reads ``-h**2`` as ``(-h)**2``, ``a**b**c`` as ``(a**b)**c``, and ``2 * load | field(8)`` as the field
written twice. Its syntax tree is therefore rearranged before it is compiled.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jinja2
from jinja2 import TemplateSyntaxError, nodes
from jinja2.ext import Extension
from jinja2.lexer import Token, TokenStream

from ruq_jax.solvers.template_values import as_text, field, for_each_element

_ARITHMETIC = (nodes.Add, nodes.Sub, nodes.Mul, nodes.Div, nodes.FloorDiv, nodes.Mod, nodes.Pow)
_TEXT_FILTERS = {
    "field",
    "join",
    "string",
    "center",
    "replace",
    "upper",
    "lower",
    "trim",
    "truncate",
    "tojson",
}
_REDUCING_FILTERS = {"length", "count", "sum", "min", "max", "first", "last"}
_WORDS_BEFORE_AN_OPERAND = {"if", "elif", "else", "in", "not", "and", "or", "print"}
# Functions are kept under names with this prefix, so that an input may be called `range`.
_FUNCTION = "_function_"


@functools.cache
def environment(newline: Any) -> jinja2.Environment:
    made = jinja2.Environment(
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        newline_sequence=newline,
        finalize=as_text,
        extensions=[_KeepParentheses],
    )
    made.filters |= {name: for_each_element(made.filters[name]) for name in ("int", "float")}
    made.filters |= {"field": field, "string": as_text}
    functions = {**made.globals, "parentheses": lambda value: value, "unambiguous": _unambiguous}
    made.globals = {_FUNCTION + name: function for name, function in functions.items()}
    return made


def parse(source: str, settings: jinja2.Environment) -> nodes.Template:
    """The template's syntax tree, with Python's order of operations."""
    tree = settings.parse(source)
    for node in tree.find_all((nodes.Include, nodes.Import, nodes.FromImport, nodes.Extends)):
        raise TemplateSyntaxError("A template cannot load another.", node.lineno)
    _refuse_running_totals(tree, set())
    own_names = assigned_names(tree) | {macro.name for macro in tree.find_all(nodes.Macro)}
    called = [call.node for call in tree.find_all(nodes.Call) if isinstance(call.node, nodes.Name)]
    for function in called:
        if function.name not in own_names and _FUNCTION + function.name in settings.globals:
            function.name = _FUNCTION + function.name
    for rule in (_filter_after_arithmetic, _power_before_sign, _short_numbers_in_text):
        tree = rule(tree)
    tree.set_lineno(1).set_environment(settings)  # The new nodes have neither.
    return tree


def assigned_names(tree: nodes.Node) -> set[str]:
    return {node.name for node in tree.find_all(nodes.Name) if node.ctx == "store"}


class _KeepParentheses(Extension):
    """Turns ``(a)`` into a call that returns ``a``, since the syntax tree would not show the parentheses."""

    def filter_stream(self, stream: TokenStream) -> Iterator[Token]:
        tokens = list(stream)
        openings: list[int] = []
        groups = set()
        for index, token in enumerate(tokens):
            if token.type in ("lparen", "lbracket", "lbrace"):
                openings.append(index)
                if token.type == "lparen" and _expects_operand(tokens[index - 1]):
                    groups.add(index)
            elif token.type in ("rparen", "rbracket", "rbrace"):
                if openings.pop() == index - 1:
                    groups.discard(index - 1)  # the empty tuple
            elif token.type == "comma" and openings:
                groups.discard(openings[-1])  # a tuple
        for index, token in enumerate(tokens):
            if index in groups:
                yield Token(token.lineno, "name", _FUNCTION + "parentheses")
            yield token


def _expects_operand(previous: Token) -> bool:
    """Whether a parenthesis after this token groups, and does not hold the arguments of a call."""
    if previous.type == "name":
        return previous.value in _WORDS_BEFORE_AN_OPERAND
    return previous.type not in ("rparen", "rbracket")


def _replaced(node: Any, /, **fields: Any) -> Any:
    changed = copy.copy(node)
    for name, value in fields.items():
        setattr(changed, name, value)
    return changed


def _applied_to_children(rule: Callable[[Any], Any], node: Any) -> Any:
    if isinstance(node, list):
        return [rule(item) for item in node]
    if not isinstance(node, nodes.Node):
        return node
    return _replaced(node, **{name: rule(value) for name, value in node.iter_fields()})


def _filter_after_arithmetic(node: Any) -> Any:
    """``2 * load | field(8)`` filters the product. Jinja2 gives a filter only the last operand."""
    as_parsed = _applied_to_children(_filter_after_arithmetic, node)
    if not isinstance(node, _ARITHMETIC):
        return as_parsed
    if isinstance(node.left, nodes.Filter) and node.left.name == "field" and not isinstance(node, nodes.Add):
        raise TemplateSyntaxError("field gives text. Put it last, as in 2 * load | field(8).", node.lineno)
    arithmetic, filters = _without_last_filters(node)
    if not filters or _is_text_or_list(node.left):
        return as_parsed
    whole = functools.reduce(lambda operand, one: _replaced(one, node=operand), filters, arithmetic)
    names = {one.name for one in filters}
    is_test = isinstance(filters[-1], nodes.Test)
    step = f"{'is' if is_test else '|'} {filters[-1].name}"
    message = f"It is unclear what `{step}` applies to. Write (a + b) {step}, or a + (b {step})."
    if names & _TEXT_FILTERS:
        meant = _filter_after_arithmetic(whole)
    elif is_test or names & {"abs", "round"}:
        raise TemplateSyntaxError(message, node.lineno)
    elif names == {"int"}:  # For a count, as in 2 * n | int, both readings agree.
        readings = [as_parsed, _filter_after_arithmetic(whole), nodes.Const(f"Line {node.lineno}: {message}")]
        meant = nodes.Call(nodes.Name(_FUNCTION + "unambiguous", "load"), readings, [], None, None)
    else:
        return as_parsed
    # A variable on the left may turn out to be text, as in name + load | field(8).
    return nodes.CondExpr(nodes.Test(as_parsed.left, "string", [], [], None, None), as_parsed, meant)


def _is_text_or_list(node: Any) -> bool:
    """Whether an operator after it joins, repeats or formats, as in ``"%.2f" % load | abs``."""
    return isinstance(node, nodes.List) or (isinstance(node, nodes.Const) and isinstance(node.value, str))


def _without_last_filters(node: Any) -> tuple[Any, list[Any]]:
    """The arithmetic, and the filters that follow it. Those that reduce a vector stay, as in ``load / P | length``."""
    if isinstance(node, _ARITHMETIC):
        right, filters = _without_last_filters(node.right)
        return _replaced(node, right=right), filters
    if isinstance(node, nodes.Filter | nodes.Test) and node.name not in _REDUCING_FILTERS:
        operand, filters = _without_last_filters(node.node)
        return operand, [*filters, node]
    return node, []


def _unambiguous(one_reading: Any, other_reading: Any, message: str) -> Any:
    if one_reading != other_reading:
        raise ValueError(message)
    return one_reading


def _power_before_sign(node: Any) -> Any:
    """Powers are taken from the right, and before the sign on their left."""
    if not isinstance(node, nodes.Pow):
        return _applied_to_children(_power_before_sign, node)
    power = _power_before_sign(node.right)
    while isinstance(node.left, nodes.Pow):
        node = node.left
        power = _raised(node.right, power)
    return _raised(node.left, power)


def _raised(base: Any, exponent: Any) -> Any:
    if isinstance(base, nodes.Neg | nodes.Pos):
        return _replaced(base, node=_raised(base.node, exponent))
    return nodes.Pow(_power_before_sign(base), exponent)


def _short_numbers_in_text(node: Any) -> Any:
    """``a ~ b`` and ``P | join`` write numbers as a placeholder does."""
    node = _applied_to_children(_short_numbers_in_text, node)
    if isinstance(node, nodes.Concat):
        return _replaced(node, nodes=[nodes.Filter(one, "string", [], [], None, None) for one in node.nodes])
    is_join = isinstance(node, nodes.Filter) and node.name == "join"
    # Its second argument picks an attribute of each item, which text would lack.
    if is_join and len(node.args) < 2 and all(keyword.key != "attribute" for keyword in node.kwargs):
        return _replaced(node, node=nodes.Filter(node.node, "map", [nodes.Const("string")], [], None, None))
    return node


def _refuse_running_totals(
    node: nodes.Node, set_before: set[str], outside: frozenset[str] = frozenset()
) -> None:
    """In a loop, Jinja2's ``set z = z + h`` starts from the first ``z`` at every pass."""
    for child in node.iter_child_nodes():
        if isinstance(child, nodes.For):
            _refuse_running_totals(
                child, set(), (outside | set_before) - assigned_names(nodes.List([child.target]))
            )
        elif isinstance(child, nodes.Assign) and isinstance(child.target, nodes.Name):
            name = child.target.name
            if name in outside - set_before and any(
                one.name == name for one in child.node.find_all(nodes.Name)
            ):
                raise TemplateSyntaxError(
                    f"A loop does not carry {name} to its next pass. Before it, write "
                    f"{{% set total = namespace({name}=0) %}}, and then use total.{name}.",
                    child.lineno,
                )
            set_before.add(name)
        else:
            _refuse_running_totals(child, set_before, outside)
