"""The follower in C or Structured Text: its state, and the functions of `sample` as statements."""

import ast
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpsnap_torch.io.exports.follower import sample
from gpsnap_torch.io.exports.follower.state import Follower, Member, constants_of, members_of
from gpsnap_torch.io.exports.languages import Language, wrapped

_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_COMPARISONS = {ast.Lt: "<", ast.Gt: ">", ast.LtE: "<=", ast.GtE: ">="}


def written(follower: Follower, language: Language) -> dict[str, Any]:
    """Its `members`, the statements that `reset` them, and the `steps` of a sample, by name."""
    members, constants = members_of(follower), constants_of(follower)
    adapts = "friction" in members
    steps = [sample.smooth, *[sample.watch, sample.estimate, sample.adjust] * adapts, sample.blend]
    return {
        "delay": follower.delay,
        "adapts": adapts,
        "members": members,
        "reset": {name: _reset(name, member, language) for name, member in members.items()},
        "steps": {step.__name__: Translation(step, constants, language) for step in steps},
    }


def _reset(name: str, member: Member, say: Language) -> list[str]:
    target, shape = say("member", name), member.shape
    if len(shape) == 2:
        rows = (say("set", say("element", target, k, "i"), say.literal(member.first)) for k in range(shape[0]))
        return say.loop("i", 0, shape[1] - 1, "\n".join(rows)).splitlines()
    if shape > (4,) and np.ndim(member.first) == 0:
        return say.loop("i", 0, shape[0] - 1, say("set", f"{target}[i]", say.literal(member.first))).splitlines()
    values = np.broadcast_to(member.first, shape).reshape(-1).tolist()
    return [say("set", target + f"[{k}]" * bool(shape), say.literal(value)) for k, value in enumerate(values)]


class Translation:
    """One `function`, in which `s.name` is a member of the state and `c.name` is one of the `constants`.

    Attributes:
        lines: its statements.
        counters, flags, numbers: the names of its local values, by type.
    """

    def __init__(self, function: Any, constants: Mapping[str, Any], language: Language) -> None:
        self._constants, self._say = constants, language
        self._unrolled: dict[str, Any] = {}
        self.counters: dict[str, None] = {}
        self.flags: dict[str, None] = {}
        self.numbers: dict[str, None] = {}
        (definition,) = ast.parse(inspect.getsource(function)).body
        assert isinstance(definition, ast.FunctionDef)
        self.lines = self._block(definition.body[1:]).splitlines()

    def _block(self, statements: list[ast.stmt]) -> str:
        return "\n".join(line for statement in statements for line in self._statement(statement))

    def _inner(self, statements: list[ast.stmt]) -> str:
        return textwrap.indent(self._block(statements), "    ")

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        say = self._say
        match node:
            case ast.Assign([target], value):
                if isinstance(target, ast.Name):
                    is_flag = isinstance(value, ast.Compare | ast.BoolOp) or ast.unparse(value) in ("True", "False")
                    (self.flags if is_flag else self.numbers)[target.id] = None
                yield wrapped(say("set", self._text(target), self._text(value)))
            case ast.AugAssign(target, operator, value):
                yield wrapped(say("set", self._text(target), self._text(ast.BinOp(target, operator, value))))
            case ast.If(test, body, otherwise):
                more = say("else", self._inner(otherwise)) if otherwise else ""
                yield say("if", wrapped(self._text(test)), self._inner(body), more)
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), [*start, stop]), body):
                self.counters[name] = None
                yield say.loop(name, self._text(*start) if start else 0, int(self._text(stop)) - 1, self._block(body))
            case ast.For(ast.Tuple(names), ast.Attribute(ast.Name("c"), constant), body):
                for values in self._constants[constant]:
                    self._unrolled = dict(zip(map(ast.unparse, names), values, strict=True))
                    yield self._block(body)
            case _:
                raise NotImplementedError(ast.unparse(node))

    def _text(self, node: ast.expr) -> str:
        say = self._say
        match node:
            case ast.Constant(int() | float() as value):
                return say.literal(value)
            case ast.Name(name):
                return say.literal(self._unrolled[name]) if name in self._unrolled else name
            case ast.Attribute(ast.Name(owner), name):
                return say.literal(self._constants[name]) if owner == "c" else say("member", name)
            case ast.Subscript(ast.Subscript(array, row), column):
                return say("element", *map(self._text, (array, row, column)))
            case ast.Subscript(array, index):
                return f"{self._text(array)}[{self._text(index)}]"
            case ast.Call(ast.Name(function), arguments):
                return say(f"wide {function}", *map(self._text, arguments))
            case ast.UnaryOp(operator, operand):
                return (say("not") if isinstance(operator, ast.Not) else "-") + self._operand(operand)
            case ast.BinOp(left, operator, right):
                chained = isinstance(left, ast.BinOp) and _rank(left) >= _rank(node)
                tighter = isinstance(right, ast.BinOp) and _rank(right) > _rank(node)
                first, second = (self._text if chained else self._operand), (self._text if tighter else self._operand)
                return f"{first(left)} {_SIGNS[type(operator)]} {second(right)}"
            case ast.Compare(left, [operator], [right]):
                return f"{self._text(left)} {_COMPARISONS.get(type(operator)) or say('differs')} {self._text(right)}"
            case ast.BoolOp(operator, values):
                return say("and" if isinstance(operator, ast.And) else "or").join(map(self._operand, values))
        raise NotImplementedError(ast.unparse(node))

    def _operand(self, node: ast.expr) -> str:
        compound = isinstance(node, ast.BinOp | ast.BoolOp | ast.Compare | ast.UnaryOp)
        return f"({self._text(node)})" if compound else self._text(node)


def _rank(node: ast.BinOp) -> bool:
    return isinstance(node.op, ast.Mult | ast.Div)
