"""The many names under which torch offers one operation."""

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchabc.fused.operations import ARITHMETIC
from torchabc.fused.values import Untraceable


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These say what a tensor is like, and nothing of its values.
DESCRIPTIONS = names(
    "shape size dtype device ndim dim len numel stride is_cpu is_cuda is_floating_point is_complex"
    " requires_grad"
)
CASTS = names("to type_as as_tensor double float long int bool clone contiguous cpu")
FILLS = names("zeros ones full zeros_like ones_like full_like new_zeros new_ones new_full")
REARRANGEMENTS = names(
    "getitem unsqueeze squeeze view reshape flatten expand expand_as narrow select unbind split"
    " chunk flip roll detach"
)

_RANDOM = names("normal uniform bernoulli poisson multinomial exponential cauchy geometric dropout")


def _norm(
    x: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False, p: Any = None, **more: Any
) -> Tensor:
    if not {ord, p} <= {None, 2, "fro"} or any(each is not None for each in more.values()):
        raise Untraceable("it takes a norm other than the Euclidean")
    return (x * x).sum(dim, keepdim).sqrt()


def _diff(x: Tensor, n: int = 1, dim: int = -1) -> Tensor:
    if n != 1 or dim not in (-1, x.ndim - 1) or not x.is_floating_point():
        raise Untraceable("it takes differences other than the first along the last axis")
    return x[..., 1:] - x[..., :-1]


# These are traced as the operations that they consist of.
COMPOSITES: dict[str, Callable[..., Tensor]] = {
    "norm": _norm,
    "diff": _diff,
}

# Other spellings, and Python's operators without their underscores.
_ALIASES = {
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "truediv": "div",
    "true_divide": "div",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "negative": "neg",
    "pos": "positive",
    "absolute": "abs",
    "clip": "clamp",
    "concat": "cat",
    "expit": "sigmoid",
    "linalg_norm": "norm",
    "linalg_vector_norm": "norm",
    "and": "bitwise_and",
    "or": "bitwise_or",
    "xor": "bitwise_xor",
    "invert": "bitwise_not",
    "rshift": "bitwise_right_shift",
    "lshift": "bitwise_left_shift",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}


def draws_at_random(name: str) -> bool:
    return name.startswith("rand") or name in _RANDOM


@functools.cache
def parse_name(func: Any) -> tuple[str, bool, bool]:
    """The plain name, whether it works in place, and whether its operands are swapped."""
    name = getattr(func, "__name__", "")
    if name == "__get__":
        return func.__self__.__name__, False, False
    if name in ("__bool__", "__int__", "__float__"):  # these read a value; `float()` does not
        return name, False, False
    if not name.startswith("__"):
        plain = name.removesuffix("_").removeprefix("special_")
        return _ALIASES.get(plain, plain), name.endswith("_"), False
    plain = name.strip("_")
    shorter = _ALIASES.get(plain[1:], plain[1:])
    if plain[0] in "ir" and shorter in ARITHMETIC:
        return shorter, plain[0] == "i", plain[0] == "r"
    return _ALIASES.get(plain, plain), False, False
