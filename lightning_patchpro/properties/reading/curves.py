"""The curves that keep a rule convex in the outputs: products with inputs, squares and norms."""

import math
from collections.abc import Sequence
from dataclasses import replace

from .expressions import (
    FIRST_CURVE,
    Expression,
    LinearForm,
    constant,
    curve,
    curve_of,
    is_affine,
    names_outputs,
    reading,
    scaled,
    spend,
    total,
    within_abs,
)

BY_NAME = (
    "Compute that yourself, and pass it by name: Guard(Rule(lambda x, y: y <= x['limit']), ..., "
    "input_shape={'limit': ...}), and guard(y, x={'limit': ...})"
)
OF_INPUTS = (
    f"it takes a curve of an input, such as a product of two, a root or a quotient. {BY_NAME}"
)
NOT_CONVEX = (
    "it multiplies two outputs, divides by one or takes a curve of one, which is not convex. "
    "Multiply a ratio out, and write a quadratic form as a norm: (L @ y).norm() <= 1"
)
IN_PIECES = (
    "it multiplies a variable by a norm, or by something in pieces such as abs or max. Put the "
    "factor inside, as in abs(x * y)"
)


def refusal(*operands: Expression) -> ValueError:
    return ValueError(NOT_CONVEX if any(map(names_outputs, operands)) else OF_INPUTS)


def times(left: Expression, right: Expression) -> Expression:
    for factor, other in ((left, right), (right, left)):
        if (
            isinstance(factor, LinearForm)
            and not factor.sizes
            and factor.offset == abs(factor.constant)
        ):
            return scaled(other, factor.constant)
    if names_outputs(left) and names_outputs(right):
        return _proportional(left, right)
    own, given = (left, right) if names_outputs(left) else (right, left)
    if not names_outputs(own):
        raise ValueError(OF_INPUTS)
    if not isinstance(given, LinearForm):
        raise ValueError(OF_INPUTS)
    if not isinstance(own, LinearForm) or not is_affine(own):
        raise ValueError(IN_PIECES)
    if not all(0 <= k < FIRST_CURVE for k in own.weights):
        raise ValueError(OF_INPUTS)
    spend((len(own.weights) + 1) * (len(given.weights) + 1))
    result = constant(own.constant * given.constant)
    result.offset, result.steps = own.offset * given.offset, own.steps + given.steps + 2
    for form, other in ((own, given), (given, own)):
        for k in form.weights if other.offset else ():
            result.weights[k] = form.weights[k] * other.constant
            result.sizes[k] = form.sizes[k] * other.offset
    known = reading.get().products
    for j, weight in own.weights.items():
        for i, factor_weight in given.weights.items():
            if (j, i) not in known:
                (known[j, i],) = curve("product", (j, i)).weights
            result.weights[known[j, i]] = weight * factor_weight
            result.sizes[known[j, i]] = own.sizes[j] * given.sizes[i]
    return result


def _proportional(left: Expression, right: Expression) -> Expression:
    """A value times a multiple of itself is a square."""
    if left is right:
        return squared(left)
    if isinstance(left, LinearForm) and isinstance(right, LinearForm):
        k = max(right.weights, key=lambda k: abs(right.weights[k]))
        ratio = left.weights.get(k, 0.0) / (right.weights[k] or math.inf)

        def numbers(one: LinearForm, sign: float) -> list[float]:
            own = [x for k in sorted(one.weights) for x in (sign * one.weights[k], one.sizes[k])]
            return [sign * one.constant, one.offset, *own]

        pairs = zip(numbers(left, math.copysign(1, ratio)), numbers(right, 1))
        if left.weights.keys() == right.weights.keys() and all(
            math.isclose(a, abs(ratio) * b, rel_tol=1e-15) for a, b in pairs
        ):
            return scaled(squared(replace(right, steps=max(left.steps, right.steps))), ratio)
    raise ValueError(NOT_CONVEX)


def squared(one: Expression) -> Expression:
    one = within_abs(one) or one
    if isinstance(one, LinearForm) and not one.sizes:
        return constant(one.constant**2)
    if isinstance(one, LinearForm) and len(one.weights) == 1 and not one.offset:
        ((k, weight),) = one.weights.items()
        if (own := curve_of(k)) is not None and own.kind == 2 and abs(weight) == one.sizes[k]:
            squares = (curve("square", [member], 2 * one.steps) for member in own.members)
            return scaled(total(*squares), weight**2)
    if not is_affine(one):
        raise refusal(one)
    return curve("square", [one])


def as_root(one: Expression) -> LinearForm:
    """Of a sum of squares, which makes it a norm."""
    if not isinstance(one, LinearForm) or not one.weights or one.constant != one.offset:
        raise refusal(one)
    members, first = [], next(iter(one.weights.values()))
    for k, weight in one.weights.items():
        if (own := curve_of(k)) is None or own.kind != "square" or not weight == one.sizes[k] > 0:
            raise refusal(one)
        members.append(scaled(own.members[0], math.sqrt(weight / first)))
    members += [constant(math.sqrt(one.constant / first))] * bool(one.constant)
    result = scaled(replace(euclidean(members), steps=one.steps // 2 + 2), math.sqrt(first))
    assert isinstance(result, LinearForm)
    return result


def euclidean(members: Sequence[Expression]) -> LinearForm:
    members = [within_abs(member) or member for member in members]
    if not (all(map(is_affine, members)) and any(map(names_outputs, members))):
        raise refusal(*members)
    spend(len(members))
    return curve(2, members)
