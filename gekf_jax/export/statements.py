"""Scalar nodes as the statements of one C function.

A value that is used once becomes part of its user's expression. Expressions of one form, from one
array operation, become a loop over a table of their operands' places. That keeps a covariance's
zeros and symmetry out of the work, in far less code than writing each entry out. What the loops
compute lives in one array, whose places are used again as soon as they are free.
"""

import collections
import heapq
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gekf_jax.accel.scalarize.graph import Node
from gekf_jax.checks import InputError
from gekf_jax.export.expressions import expression, literal, type_of

# C99 promises 63 levels of parentheses, and an operation adds up to two.
_DEEPEST = 24
# A loop must have this many turns to be worth its own code.
_FEWEST_TURNS = 3
# A loop is split by one of its operands if the parts keep this many turns, on average.
_TURNS_AFTER_SPLIT = 12
_WORK = {"double": "w", "float": "s"}


class Place(NamedTuple):
    """An entry of an array in C, or with no index a single variable."""

    name: str
    entry: int | None = None

    def __str__(self) -> str:
        return self.name if self.entry is None else f"{self.name}[{self.entry}]"


class _Statement(NamedTuple):
    """`target` = `form`, with an operand for each {} in it."""

    target: Node | Place
    form: str
    operands: tuple[Node, ...]


def needed(results: Iterable[Node]) -> list[Node]:
    """The nodes that these depend on, themselves included, in the order of making."""
    found = set(results)
    waiting = list(found)
    while waiting:
        new = set(waiting.pop().args) - found
        found |= new
        waiting += new
    nodes = sorted(found, key=lambda node: node.number)
    for node in nodes:
        if node.op == "refused":
            raise InputError(
                f"{node.detail.place}: the operation `{node.detail.operation}` cannot be exported "
                "to C. Use arithmetic, the functions of math.h, jnp.where, and loops of fixed "
                "length."
            )
    return nodes


class Body:
    """The statements that compute `results`.

    Args:
        results: none may be an input, since a store may change that before it is read.
        inputs: where the function finds each of the graph's variables.
        stages: for each node, the array operation that made it.
        loops: whether to make loops, or else to write all out, which is larger and faster.
    """

    def __init__(
        self,
        results: Sequence[Node],
        inputs: Mapping[Node, Place],
        stages: Mapping[Node, int],
        loops: bool,
    ) -> None:
        self._places = dict(inputs)
        self._loops = loops
        nodes = [node for node in needed(results) if node.args]
        self._named = _named(nodes, results)
        waves = _waves((self._statement(n) for n in nodes if n in self._named), stages)
        self._groups = [group for wave in waves for group in self._grouped(wave)]
        self._sizes = self._allocate(set(results))

    def computing(self) -> list[str]:
        lines = [f"{kind} {_WORK[kind]}[{size}];" for kind, size in self._sizes.items()]
        return lines + [line for group in self._groups for line in self._lines(group)]

    def storing(self, values: Mapping[Place, Node]) -> list[str]:
        """The statements that put some of the results in their places."""
        statements = [_Statement(place, "{}", (node,)) for place, node in values.items()]
        return [line for group in self._grouped(statements) for line in self._lines(group)]

    def text_of(self, node: Node) -> str:
        if node.op != "constant":
            return str(self._places[node])
        text = literal(node.detail)
        return f"({text})" if text.startswith("-") else text

    def _statement(self, target: Node) -> _Statement:
        operands: list[Node] = []

        def form(node: Node) -> str:
            if node is target or (node.args and node not in self._named):
                return expression(node, [form(arg) for arg in node.args])
            if node not in operands:
                operands.append(node)
            return f"{{{operands.index(node)}}}"

        return _Statement(target, form(target), tuple(operands))

    def _array_of(self, value: Node | Place) -> object:
        """The name of the array from which a loop could take it, or else the value itself."""
        place = value if isinstance(value, Place) else self._places.get(value)
        if place is not None:
            return value if place.entry is None else place.name
        assert isinstance(value, Node)
        return _WORK.get(type_of(value.dtype), value) if value.args else value

    def _grouped(self, statements: Sequence[_Statement]) -> Iterator[list[_Statement]]:
        """Independent statements as loops, and as lists of one."""
        alike = collections.defaultdict(list)
        for statement in statements:
            arrays = map(self._array_of, (statement.target, *statement.operands))
            alike[statement.form, *arrays].append(statement)
        for group in alike.values():
            for part in _split(group) if self._loops else [group]:
                if self._loops and len(part) >= _FEWEST_TURNS:
                    yield part
                else:
                    yield from ([statement] for statement in part)

    def _allocate(self, results: set[Node]) -> dict[str, int]:
        """Give each named value its place, and return the size of each work array."""
        in_array: set[Node | Place] = set()
        for group in self._groups:
            for column in _columns(group):
                if len(set(column)) > 1:
                    in_array.update(column)
        statements = [statement for group in self._groups for statement in group]
        last_use = {node: one for one in statements for node in one.operands}
        free: dict[str, list[int]] = collections.defaultdict(list)
        sizes: dict[str, int] = collections.Counter()
        names = (f"v{number}" for number in itertools.count())
        for statement in statements:
            for node in statement.operands:
                is_over = last_use[node] is statement and node not in results
                if is_over and node in in_array and node in self._named:
                    heapq.heappush(free[type_of(node.dtype)], self._places[node].entry or 0)
            target = statement.target
            assert isinstance(target, Node)
            kind = type_of(target.dtype)
            if target in in_array:
                index = heapq.heappop(free[kind]) if free[kind] else sizes[kind]
                sizes[kind] = max(sizes[kind], index + 1)
                self._places[target] = Place(_WORK[kind], index)
            else:
                self._places[target] = Place(next(names))
        return sizes

    def _lines(self, group: list[_Statement]) -> list[str]:
        if len(group) > 1:
            return self._loop(group)
        target, form, operands = group[0]
        value = form.format(*map(self.text_of, operands))
        if isinstance(target, Place):
            return [f"{target} = {value};"]
        place = self._places[target]
        # Not const: C++ would find some of them to be constants, and warn of those beside && or ||.
        declared = f"{type_of(target.dtype)} " if place.entry is None else ""
        return [f"{declared}{place} = {value};"]

    def _loop(self, group: list[_Statement]) -> list[str]:
        before: list[str] = []
        table: list[list[int | None]] = []
        texts = []
        for column in _columns(group):
            first = column[0]
            if isinstance(first, Node) and len(set(column)) == 1:
                texts.append(f"c{len(before)}")
                before.append(f"const {type_of(first.dtype)} {texts[-1]} = {self.text_of(first)};")
                continue
            places = [x if isinstance(x, Place) else self._places[x] for x in column]
            indices = [place.entry for place in places]
            if indices not in table:
                table.append(indices)
            texts.append(f"{places[0].name}[at[k][{table.index(indices)}]]")
        kind = "unsigned short" if np.max(np.array(table)) < 2**16 else "unsigned long"
        rows = ", ".join("{" + ", ".join(map(str, row)) + "}" for row in zip(*table, strict=True))
        return [
            "{",
            f"    static const {kind} at[{len(group)}][{len(table)}] = {{",
            f"        {rows}",
            "    };",
            *(f"    {line}" for line in before),
            f"    for (int k = 0; k < {len(group)}; k++) {{",
            f"        {texts[0]} = {group[0].form.format(*texts[1:])};",
            "    }",
            "}",
        ]


def _named(nodes: Sequence[Node], results: Sequence[Node]) -> set[Node]:
    """The nodes that get a statement of their own."""
    uses = collections.Counter(arg for node in nodes for arg in node.args)
    named = set(results)
    depths: dict[Node, int] = {}
    for node in nodes:
        depth = 1 + max(depths.get(arg, 0) for arg in node.args)
        if uses[node] > 1 or depth > _DEEPEST:
            named.add(node)
        if node not in named:
            depths[node] = depth
    return named


def _waves(statements: Iterable[_Statement], stages: Mapping[Node, int]) -> list[list[_Statement]]:
    """In order, the sets of statements from one array operation that do not use each other."""
    numbers: dict[Node, tuple[int, int]] = {}
    waves = collections.defaultdict(list)
    for statement in statements:
        target = statement.target
        assert isinstance(target, Node)
        earlier = (numbers[node] for node in statement.operands if node in numbers)
        stage, level = max([(stages[target], -1), *earlier])
        numbers[target] = stage, level + 1
        waves[numbers[target]].append(statement)
    return [waves[number] for number in sorted(waves)]


def _columns(group: Sequence[_Statement]) -> list[tuple]:
    """The targets, and then each operand, over a group."""
    return list(zip(*((one.target, *one.operands) for one in group), strict=True))


def _split(group: list[_Statement]) -> list[list[_Statement]]:
    """Rows of a product share their coefficients, which then need no place in a table."""
    counts = [len(set(column)) for column in _columns(group)[1:]]
    count, column = min(((n, i) for i, n in enumerate(counts) if n > 1), default=(len(group), 0))
    if len(group) < _TURNS_AFTER_SPLIT * count or counts.count(count) < 2:
        return [group]
    parts = collections.defaultdict(list)
    for statement in group:
        parts[statement.operands[column]].append(statement)
    return list(parts.values())
