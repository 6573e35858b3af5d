"""Artificial bee colonies as batched PyTorch tensors."""

from typing import TYPE_CHECKING

from torchabc.lazy import lazy_names

if TYPE_CHECKING:
    from torchabc import benchmarks, hydro
    from torchabc.colony.bees import Bees
    from torchabc.colony.swarm import Swarm
    from torchabc.colony.variant import Variant
    from torchabc.colony.vector_variant import Proposal, VectorVariant
    from torchabc.optimize.ask_tell import Colony
    from torchabc.optimize.minimize import maximize, minimize
    from torchabc.optimize.problem import Separable
    from torchabc.optimize.result import Result
    from torchabc.study.compare import compare
    from torchabc.study.external import External
    from torchabc.variants import ABC, ABCVSS, DE, GABC, MABC, MPGABC, PSO, QABC, MsABC, Waggle

__version__ = "0.2.0"
__all__ = [
    "ABC",
    "ABCVSS",
    "DE",
    "GABC",
    "MABC",
    "MPGABC",
    "PSO",
    "QABC",
    "Bees",
    "Colony",
    "External",
    "MsABC",
    "Proposal",
    "Result",
    "Separable",
    "Swarm",
    "Variant",
    "VectorVariant",
    "Waggle",
    "benchmarks",
    "compare",
    "hydro",
    "maximize",
    "minimize",
]

# Loaded on first use, so that `torchabc --help` does not wait for torch.
_HOMES = {
    "benchmarks": None,
    "hydro": None,
    "Bees": "colony.bees",
    "Variant": "colony.variant",
    "Swarm": "colony.swarm",
    "VectorVariant": "colony.vector_variant",
    "Proposal": "colony.vector_variant",
    **dict.fromkeys(["Waggle", "DE", "PSO"], "variants"),
    "Colony": "optimize.ask_tell",
    "maximize": "optimize.minimize",
    "minimize": "optimize.minimize",
    "Result": "optimize.result",
    "Separable": "optimize.problem",
    "compare": "study.compare",
    "External": "study.external",
    **dict.fromkeys(["ABC", "ABCVSS", "GABC", "MABC", "MPGABC", "QABC", "MsABC"], "variants"),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)
