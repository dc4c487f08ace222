"""Torch's elementwise operators, written with a tape's operations.

Each method has its operator's name and arguments. True and false are 1 and 0.
"""

import math
import sys
from collections.abc import Callable
from functools import partial

from torchsae.native.tape import OPERATIONS, Tape, is_name

_LARGEST = sys.float_info.max
_ALIASES = {
    **dict.fromkeys(("bitwise_and", "logical_and"), "mul"),
    **dict.fromkeys(("bitwise_or", "logical_or"), "maximum"),
    "bitwise_not": "logical_not",
}


class ScalarRules:
    def __init__(self, tape: Tape) -> None:
        self._tape, self._step = tape, tape.step
        self.mul, self.div, self.where = tape.mul, tape.div, tape.where

    def find(self, operator: str) -> Callable[..., float] | None:
        """The rule of an operator, if it has one."""
        rule = getattr(self, _ALIASES.get(operator, operator), None)
        return rule or (partial(self._step, operator) if operator in OPERATIONS else None)

    def add(self, a: float, b: float, alpha: float = 1.0) -> float:
        if alpha == -1:
            return self._tape.sub(a, b)
        return self._tape.add(a, self.mul(b, alpha))

    def sub(self, a: float, b: float, alpha: float = 1.0) -> float:
        return self.add(a, b, -alpha)

    def rsub(self, a: float, b: float, alpha: float = 1.0) -> float:
        return self.add(b, a, -alpha)

    def addcmul(self, a: float, b: float, c: float, value: float = 1.0) -> float:
        return self.add(a, self.mul(b, c), value)

    def neg(self, a: float) -> float:
        return self.mul(a, -1.0)

    def reciprocal(self, a: float) -> float:
        return self.div(1.0, a)

    def rsqrt(self, a: float) -> float:
        return self.div(1.0, self._step("sqrt", a))

    def cosh(self, a: float) -> float:
        grown = self._step("exp", a)
        return self.mul(self.add(grown, self.reciprocal(grown)), 0.5)

    def lerp(self, start: float, end: float, weight: float) -> float:
        return self.addcmul(start, weight, self.sub(end, start))

    def pow(self, a: float, exponent: float) -> float:
        if exponent in (-0.5, -1, -2, -3):
            return self.div(1.0, self.pow(a, -exponent))
        if exponent in (1, 2, 3, 4):
            return self.mul(a, self.pow(a, exponent - 1))
        if exponent in (0, 0.5):
            return self._step("sqrt", a) if exponent else 1.0
        return self._step("pow", a, exponent)

    def gt(self, a: float, b: float) -> float:
        return self._step("lt", b, a)

    def ge(self, a: float, b: float) -> float:
        return self._step("le", b, a)

    def ne(self, a: float, b: float) -> float:
        return self.logical_not(self._step("eq", a, b))

    def logical_not(self, a: float) -> float:
        return self.sub(1.0, a)

    def isnan(self, a: float) -> float:
        return self.ne(a, a)

    def sgn(self, a: float) -> float:
        return self.sub(self.gt(a, 0.0), self.gt(0.0, a))

    def masked_fill(self, a: float, mask: float, value: float) -> float:
        return self.where(mask, value, a)

    def _unless_nan(self, tested: float, value: float) -> float:
        """``value``, or NaN where ``tested`` is."""
        known = self._step("eq", tested, tested) if is_name(tested) else tested == tested
        return self.where(known, value, tested)

    def clamp_min(self, a: float, low: float) -> float:
        return self._unless_nan(low, self.where(self.gt(low, a), low, a))

    def clamp_max(self, a: float, high: float) -> float:
        return self._unless_nan(high, self.where(self.gt(a, high), high, a))

    maximum, minimum = clamp_min, clamp_max

    def clamp(self, a: float, min: float | None = None, max: float | None = None) -> float:
        a = a if min is None else self.clamp_min(a, min)
        return a if max is None else self.clamp_max(a, max)

    def nan_to_num(
        self,
        a: float,
        nan: float | None = None,
        posinf: float | None = None,
        neginf: float | None = None,
    ) -> float:
        bounded = a
        for infinity, value in (math.inf, posinf), (-math.inf, neginf):
            value = math.copysign(_LARGEST, infinity) if value is None else value
            if value != infinity:
                bounded = self.where(self._step("eq", a, infinity), value, bounded)
        return self.where(self._step("eq", a, a), bounded, nan or 0.0)

    def xlogy(self, a: float, b: float) -> float:
        product = self.mul(a, self._step("log", b))
        return self.where(self._step("eq", a, 0.0), self._unless_nan(b, 0.0), product)

    def _decay(self, a: float) -> float:
        """exp(-|a|), held above the underflow at which vector code falls back to scalar."""
        return self._step("exp", self.clamp_min(self.neg(self._step("abs", a)), -700.0))

    def sigmoid(self, a: float) -> float:
        decay = self._decay(a)
        return self.div(self.where(self.gt(a, 0.0), 1.0, decay), self.add(decay, 1.0))

    def softplus(self, a: float, beta: float = 1.0, threshold: float = 20.0) -> float:
        a = self.mul(a, beta)
        return self.div(self.add(self.clamp_min(a, 0.0), self._step("log1p", self._decay(a))), beta)

    def log_sigmoid_forward(self, a: float) -> float:
        return self.neg(self.softplus(self.neg(a)))

    def sigmoid_backward(self, slope: float, result: float) -> float:
        return self.mul(slope, self.mul(result, self.sub(1.0, result)))

    def tanh_backward(self, slope: float, result: float) -> float:
        return self.mul(slope, self.addcmul(1.0, result, result, -1.0))

    def softplus_backward(self, slope: float, a: float, beta: float, threshold: float) -> float:
        return self.mul(slope, self.sigmoid(self.mul(a, beta)))

    def log_sigmoid_backward(self, slope: float, a: float, buffer: float) -> float:
        return self.mul(slope, self.sigmoid(self.neg(a)))
