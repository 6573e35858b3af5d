"""Compiles the self-check's kernels for a card that need not be here."""

import importlib.util
import os
import re
from collections.abc import Sequence
from pathlib import Path

from torchabc.fused.gpu import compiler
from torchabc.optimize.arguments import Arguments
from torchabc.optimize.engines import kernel_engine
from torchabc.optimize.functions import make_evaluator
from torchabc.optimize.options import check_options
from torchabc.selfcheck.problems import SMALL, kernel_checks

_OLDEST_CAPABILITY = 70


def capability_of(card: str) -> int:
    found = re.fullmatch(r"sm_(\d{2,3})a?", card)
    if not found or int(found[1]) < _OLDEST_CAPABILITY:
        raise ValueError(
            f"--compile-for takes an NVIDIA card from sm_70 on, such as sm_90, not {card}"
        )
    return int(found[1])


def compile_ahead(capability: int, folder: Path, only: Sequence[str] | None) -> int:
    """The exit status: 0 if every kernel was compiled."""
    if importlib.util.find_spec("triton") is None:
        raise ValueError("--compile-for needs Triton; run: pip install triton")
    os.environ.pop("TRITON_INTERPRET", None)  # Triton reads it when it is imported
    folder.mkdir(parents=True, exist_ok=True)
    print(f"{f'sm_{capability}':20}registers  spilled bytes  file")
    for check in (check for check in kernel_checks() if not only or check.name in only):
        given = Arguments(check.make(1), device="cpu", **SMALL | check.arguments)
        options = check_options(given)
        engine = kernel_engine(options, make_evaluator(given, options))
        file = folder / (re.sub(r"\W+", "-", check.name) + ".ptx")
        try:
            compiled = compiler.compiled(engine.kernel.source, compiler.Card("cuda", capability))
        except Exception as error:  # Triton's errors have no common class
            print(f"{check.name}: FAILED: {compiler.cause_of(error)}")
            return 1
        file.write_text(compiled.asm["ptx"])
        registers, spilled = compiler.resources_of(file, capability)
        print(f"{check.name:20}{registers:9}{spilled:15}  {file}", flush=True)
    return 0
