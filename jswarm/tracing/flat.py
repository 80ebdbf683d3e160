"""A trace as one list of operations, which can be carried out again in another way."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal, Var

from jswarm.tracing.trace_key import content, handling_a_trace

ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "floor", "round"),
    *("square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "erf"),
    *("sin", "cos", "tan", "atan", "atan2", "sinh", "cosh", "tanh", "logistic"),
    *("complex", "real", "imag", "conj", "convert_element_type", "copy", "stop_gradient"),
}
# The parameter that holds each one's program. Derivatives have been taken by now.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


@dataclasses.dataclass(eq=False)
class Value:
    type: Any
    array: Any = None

    @property
    def size(self) -> int:
        return math.prod(getattr(self.type, "shape", ()))


class Operation(NamedTuple):
    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def applied(self, arrays: Sequence[Any]) -> list[Any]:
        equation, primitive = self.equation, self.equation.primitive
        with equation.ctx.manager:
            found = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
        return found if primitive.multiple_results else [found]

    def keep(self, arrays: Sequence[Any]) -> None:
        for value, array in zip(self.outputs, arrays, strict=True):
            value.array = array


class Flat(NamedTuple):
    steps: list[Operation]
    results: list[Value]


@handling_a_trace()
def flattened(program: Any, arguments: Sequence[Any]) -> Flat:
    """The steps that a traced program needs, with those of its inner calls, each only once."""
    steps: list[Operation] = []
    literals: dict[Hashable, Value] = {}
    made: dict[Hashable, list[Value]] = {}

    def outputs_of(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        key: Hashable = object()
        if equation.primitive.name in ELEMENTWISE:
            key = equation.primitive, repr(equation.params), *inputs
        if key not in made:
            made[key] = [Value(variable.aval) for variable in equation.outvars]
            steps.append(Operation(equation, inputs, made[key]))
        return made[key]

    def walk(program: Any, inputs: Sequence[Value]) -> list[Value]:
        constants = [Value(jax.typeof(constant), constant) for constant in program.consts]
        values = dict(
            zip([*program.constvars, *program.invars], [*constants, *inputs], strict=True)
        )

        def read(atom: Var | Literal) -> Value:
            if not isinstance(atom, Literal):
                return values[atom]
            return literals.setdefault((atom.aval, content(atom.val)), Value(atom.aval, atom.val))

        for equation in program.eqns:
            operands = list(map(read, equation.invars))
            if equation.primitive.name in _CALLS:
                outputs = walk(equation.params[_CALLS[equation.primitive.name]], operands)
            else:
                outputs = outputs_of(equation, operands)
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, program.outvars))

    given = [a if isinstance(a, Value) else Value(jax.typeof(a), a) for a in arguments]
    results = walk(program, given)
    wanted, needed = set(results), []
    for step in reversed(steps):
        if step.equation.effects or wanted.intersection(step.outputs):
            wanted.update(step.inputs)
            needed.append(step)
    return Flat(needed[::-1], results)
