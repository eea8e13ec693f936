"""A `Call`, traced once: as a function in C, and as one in JAX to check it against."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gekf_jax.accel.scalarize.graph import Node, from_list
from gekf_jax.accel.scalarize.program import without_dead_code
from gekf_jax.accel.scalarize.unroll import Follower
from gekf_jax.export.expressions import can_express
from gekf_jax.export.interface import Call, Field, Library, Parameter, Struct, Values
from gekf_jax.export.statements import Body, Place, needed
from gekf_jax.export.text import WIDTH, initializer, wrapped


class Function:
    """A call, followed to single numbers.

    Attributes:
        call: what it was made from.
        operations: how many it takes.
        used_settings: the names of those that it reads.
    """

    def __init__(self, call: Call, library: Library) -> None:
        self.call = call
        self._library = library
        inputs = {parameter.name: parameter.type.value for parameter in call.inputs}
        examples = library.settings.value, library.filter.value, inputs
        self._traced = jax.jit(call.function).trace(*examples)
        self._follower = Follower(can_express)
        graph = self._follower.graph

        def variables(example: np.ndarray) -> np.ndarray:
            return from_list(
                (graph.variable((), example.dtype) for _ in example.flat), example.shape
            )

        self._settings, self._filter, self._inputs = given = jax.tree.map(variables, examples)
        program = without_dead_code(self._traced.jaxpr)
        results = self._follower.evaluate(program, jax.tree.leaves(given))
        tree = jax.tree.structure(self._traced.out_info)
        self._code, self._changed, self._output = jax.tree.unflatten(tree, results)
        nodes = set(needed(node for result in results for node in result.flat))
        self.operations = sum(bool(node.args) for node in nodes)
        self.used_settings = {k for k, v in self._settings.items() if not nodes.isdisjoint(v.flat)}

    @functools.cached_property
    def in_jax(self) -> Any:
        return self._traced.lower().compile()

    def declaration(self) -> str:
        call = self.call
        parameters = {
            "starts": ["gekf_filter *filter", "const gekf_settings *settings"],
            "changes": ["gekf_filter *filter"],
            "reads": ["const gekf_filter *filter"],
            "ignores": [],
        }[call.filter]
        parameters += [_declared(parameter) for parameter in call.inputs]
        if call.output:
            parameters.append(f"{call.output.type.name} *{call.output.name}")
        opening = f"gekf_status {call.name}("
        line = f"{opening}{', '.join(parameters)})"
        if len(line) < WIDTH:
            return line
        return opening + f",\n{' ' * len(opening)}".join(parameters) + ")"

    def definition(self, settings: Struct, loops: bool) -> list[str]:
        """Its lines in C, given the `settings` that remain. Nothing is stored until all is well."""
        call = self.call
        inputs = dict(_places("settings", settings, self._settings))
        inputs |= _places("filter", self._library.filter, self._filter)
        for parameter in call.inputs:
            inputs |= _places(parameter.name, parameter.type, self._inputs[parameter.name])
        changed = self._stores("filter", self._library.filter, self._changed, inputs)
        output = {}
        if call.output:
            output = self._stores(call.output.name, call.output.type, self._output, inputs)
        code = self._code.item()
        results = [code, *changed.values(), *output.values()]
        body = Body(results, inputs, self._follower.stages, loops)

        lines = [*self._checks(), *body.computing()]
        lines.append(f"const gekf_status status = (gekf_status){body.text_of(code)};")
        lines.append("if (status < 0) return status;")
        if call.filter == "starts":
            lines += ["filter->settings = *settings;", "filter->started = 1;"]
        lines += body.storing(changed)
        if call.output and call.output.optional:
            lines.append(f"if (!{call.output.name}) return status;")
        lines += [*body.storing(output), "return status;"]
        indented = [part for line in lines for part in wrapped(line, 4)]
        return [self.declaration(), "{", *indented, "}"]

    def _stores(
        self, name: str, struct: Field | Struct, values: Values, inputs: dict[Node, Place]
    ) -> dict[Place, Node]:
        stores = {}
        for node, place in _places(name, struct, values) if values else ():
            if inputs.get(node) == place:
                continue
            if node in inputs:
                node = self._follower.graph.node("copy", [node], (), node.dtype)
                self._follower.stages[node] = 0
            stores[place] = node
        return stores

    def _checks(self) -> list[str]:
        call = self.call
        pointers = [] if call.filter == "ignores" else ["filter"]
        lines = []
        for name, kind, _, optional in call.inputs:
            if optional:
                lines += _default(name, kind)
            elif isinstance(kind, Struct) or kind.value.shape:
                pointers.append(name)
            lines.append(f"(void){name};")
        if call.output and not call.output.optional:
            pointers.append(call.output.name)
        lines.append(f"if (!{' || !'.join(pointers)}) return GEKF_NULL_POINTER;")
        if call.filter == "starts":
            lines.append("if (!settings) settings = &default_settings;")
        elif call.filter != "ignores":
            lines.append("if (filter->started != 1) return GEKF_NOT_STARTED;")
            lines.append("const gekf_settings *settings = &filter->settings;")
        if call.filter != "ignores":
            lines.append("if (!are_valid(settings)) return GEKF_BAD_SETTING;")
        return lines


def _places(name: str, kind: Field | Struct, nodes: Any) -> Iterator[tuple[Node, Place]]:
    """Where each of the nodes is in the variable called `name`."""
    if isinstance(kind, Struct):
        for member, field in kind.members.items():
            yield from _places(f"{name}->{member}", field, nodes[field.name])
    else:
        for index, node in enumerate(nodes.flat):
            yield node, Place(name, index if kind.value.shape else None)


def _declared(parameter: Parameter) -> str:
    name, kind, _, _ = parameter
    if isinstance(kind, Struct):
        return f"const {kind.name} *{name}"
    return f"const double {name}[{kind.value.size}]" if kind.value.shape else f"double {name}"


def _default(name: str, kind: Field | Struct) -> list[str]:
    if isinstance(kind, Struct):
        members = ", ".join(initializer(field.value * np.nan) for field in kind.fields)
        missing = f"static const {kind.name} no_{name} = {{{members}}};"
        return [missing, f"if (!{name}) {name} = &no_{name};"]
    missing = f"static const double no_{name}[] = {initializer(kind.value * np.nan)};"
    return [missing, f"if (!{name}) {name} = no_{name};"]
