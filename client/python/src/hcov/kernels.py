"""Kernels, which add and multiply. Below, ρ is distance divided by `length`.

`length` is one number or one per axis. `angle` is in degrees: one in 2-D, counter-clockwise from x
to the first length, and three in 3-D. `variance` multiplies its own term only.
"""

import math
import numbers
import re
from dataclasses import dataclass
from typing import TypedDict, Unpack

from numpy.typing import ArrayLike

from hcov import _arrays, _errors

__all__ = [
    "Kernel",
    "exponential",
    "gaussian",
    "inverse_distance",
    "inverse_multiquadric",
    "inverse_quadric",
    "linear",
    "logarithm",
    "matern",
    "multiquadric",
    "nugget",
    "power",
    "quadric",
    "spherical",
    "thin_plate",
]

_TERM = re.compile(r"(\w+)\s*(?:\((.*)\))?", re.DOTALL)
_VARIANCE = re.compile(r"variance\s*=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")


@dataclass(frozen=True)
class Kernel:
    """An expression such as "matern(1.5,length=300) + nugget(variance=0.1)".

    The server checks it at its first use.
    """

    expression: str

    # So that a NumPy scalar leaves its product with a kernel to __rmul__.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        _errors.require(
            isinstance(self.expression, str) and self.expression.isascii(),
            f"kernel: {self.expression!r}; it must be a Kernel, or an expression in plain ASCII",
        )

    def __str__(self) -> str:
        return self.expression

    def __repr__(self) -> str:
        return f"Kernel({self.expression!r})"

    def __add__(self, other: "Kernel") -> "Kernel":
        return Kernel(f"{self} + {other}") if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> "Kernel":
        """For `sum`, which starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __truediv__(self, divisor: float) -> "Kernel":
        return self * (1 / divisor)

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        if isinstance(other, Kernel):
            return Kernel(f"{_as_factor(self.expression)} * {_as_factor(other.expression)}")
        if not isinstance(other, numbers.Real):
            return NotImplemented
        _errors.require(0 <= other < math.inf, f"kernel: a factor of {other}; it must be 0 or more")
        return Kernel(_scaled(self.expression, float(other)))

    def __rmul__(self, factor: float) -> "Kernel":
        return self.__mul__(factor)


def _split(text: str, symbol: str) -> list[str]:
    """At each `symbol` outside parentheses."""
    parts, depth, start = [], 0, 0
    for at, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == symbol and depth == 0:
            parts.append(text[start:at].strip())
            start = at + 1
    return [*parts, text[start:].strip()]


def _as_factor(text: str) -> str:
    return text if len(_split(text, "+")) == 1 else f"({text})"


def _scaled(text: str, factor: float) -> str:
    """Expressions have no constants, so the factor goes into one variance of each product."""
    products = (_split(product, "*") for product in _split(text, "+"))
    return " + ".join(" * ".join([_scaled_term(first, factor), *rest]) for first, *rest in products)


def _scaled_term(text: str, factor: float) -> str:
    if text.startswith("(") and text.endswith(")"):
        return f"({_scaled(text[1:-1], factor)})"
    term = _TERM.fullmatch(text)
    if term is None:
        raise _errors.InvalidArgumentError(f"kernel: {text!r}; expected a term such as gaussian()")
    given = (term[2] or "").strip()
    arguments, found = _VARIANCE.subn(lambda old: f"variance={float(old[1]) * factor!r}", given)
    if not found:
        arguments += f"{',' if given else ''}variance={factor!r}"
    return f"{term[1]}({arguments})"


class _Arguments(TypedDict, total=False):
    length: ArrayLike
    angle: ArrayLike | None
    variance: float


def _term(family: str, arguments: _Arguments, **shape: float) -> Kernel:
    written = []
    for name, value in {**shape, **arguments}.items():
        if name not in shape and name not in _Arguments.__annotations__:
            raise TypeError(f"{family}() takes length, angle and variance, but not {name!r}")
        if name == "angle" and value is None:
            continue
        array = _arrays.real_array(name, value)
        _errors.require(array.ndim <= 1, f"{name}: it must be a number, or one per axis")
        written.append(f"{name}={array.tolist()!r}".replace(" ", ""))
    return Kernel(f"{family}({','.join(written)})")


def nugget(variance: float = 1.0) -> Kernel:
    """1 at distance 0, else 0. It is part of the field; measurement error belongs in `noise`."""
    return _term("nugget", {"variance": variance})


def exponential(**arguments: Unpack[_Arguments]) -> Kernel:
    """exp(−ρ)."""
    return _term("exponential", arguments)


def gaussian(**arguments: Unpack[_Arguments]) -> Kernel:
    """exp(−ρ²)."""
    return _term("gaussian", arguments)


def matern(nu: float, **arguments: Unpack[_Arguments]) -> Kernel:
    """2^(1−ν) z^ν K_ν(z) / Γ(ν), with z = √(2ν) ρ."""
    return _term("matern", arguments, nu=nu)


def spherical(**arguments: Unpack[_Arguments]) -> Kernel:
    """1 − 1.5ρ + 0.5ρ³ for ρ < 1, else 0."""
    return _term("spherical", arguments)


def inverse_quadric(**arguments: Unpack[_Arguments]) -> Kernel:
    """1 / (1 + ρ²)."""
    return _term("inverse_quadric", arguments)


def inverse_multiquadric(**arguments: Unpack[_Arguments]) -> Kernel:
    """1 / √(1 + ρ²)."""
    return _term("inverse_multiquadric", arguments)


def inverse_distance(alpha: float, **arguments: Unpack[_Arguments]) -> Kernel:
    """1 / (ρ + α)."""
    return _term("inverse_distance", arguments, alpha=alpha)


def linear(**arguments: Unpack[_Arguments]) -> Kernel:
    """−ρ: a covariance with a constant drift."""
    return _term("linear", arguments)


def power(alpha: float, **arguments: Unpack[_Arguments]) -> Kernel:
    """−ρ^α, for 0 < α < 2: a covariance with a constant drift."""
    return _term("power", arguments, alpha=alpha)


def thin_plate(**arguments: Unpack[_Arguments]) -> Kernel:
    """ρ² log ρ: a covariance with a linear drift."""
    return _term("thin_plate", arguments)


def quadric(**arguments: Unpack[_Arguments]) -> Kernel:
    """1 + ρ²."""
    return _term("quadric", arguments)


def multiquadric(**arguments: Unpack[_Arguments]) -> Kernel:
    """√(1 + ρ²), which is not a covariance."""
    return _term("multiquadric", arguments)


def logarithm(**arguments: Unpack[_Arguments]) -> Kernel:
    """log(1 + ρ), which is not a covariance."""
    return _term("logarithm", arguments)
