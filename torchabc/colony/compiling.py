"""`torch.compile`, for the steps on a GPU and for users' whole functions."""

import contextlib
import copy
import errno
import functools
import importlib.util
import logging
import os
import shutil
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

log = logging.getLogger("torchabc")

# Takes a function of tensors, and gives one that computes the same.
Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]
Owner = TypeVar("Owner")

_OLDEST_GPU_FOR_TRITON = 7
_MOST_VERSIONS = 4096
_SECONDS_WITHOUT_A_WORD = 30.0


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def compiled_copy(original: Owner, compiler: Compiler, *functions: str) -> Owner:
    """A shallow copy, in which the attributes with these names have gone through `compiler`."""
    twin = copy.copy(original)
    for name in functions:
        setattr(twin, name, compiler(getattr(original, name)))
    return twin


def why_torch_cannot_compile(device: torch.device) -> str | None:
    if device.type != "cuda":
        default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
        return _why_unusable("C++", [os.environ.get("CXX", default)])
    if importlib.util.find_spec("triton") is None:
        return "Triton was not found"
    if torch.cuda.get_device_capability(device)[0] < _OLDEST_GPU_FOR_TRITON:
        return "this GPU is too old for Triton"
    # Triton builds a small C module to launch each kernel.
    return _why_unusable("C", [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"])


def _why_unusable(language: str, names: list[str]) -> str | None:
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        return f"no {language} compiler ({' or '.join(names)}) was found"
    if sys.platform != "win32" and not _finds_python_headers(program, language.lower()):
        return f"{program} does not work, or Python's headers are not installed"
    return None


@functools.cache
def _finds_python_headers(program: str, language: str) -> bool:
    command = [program, "-E", "-x", language, f"-I{sysconfig.get_path('include')}", "-"]
    probe = b"#if !__has_include(<Python.h>)\n#error\n#endif\n"
    return subprocess.run(command, input=probe, capture_output=True, check=False).returncode == 0


class TorchCompiled:
    """A function through `torch.compile`, or as it is, with a notice, if that fails."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any] | None = None) -> None:
        self._plain = function
        # With static shapes, the code for a batch cannot depend on what was compiled before it.
        # One thread, so that no pool of helper processes can outlive us.
        options = {"compile_threads": 1, **(options or {})}
        self._call = torch.compile(function, dynamic=False, options=options)
        self._has_run = False

    def __call__(self, *arguments: Any) -> Any:
        if self._has_run and isinstance(arguments[0], Tensor) and arguments[0].is_cpu:
            return self._call(*arguments)  # on a CPU, raising the limit would cost a tenth more
        try:
            with _many_versions_allowed(), _explaining_the_wait(not self._has_run):
                result = self._call(*arguments)
        except Exception as error:
            if self._has_run or not _comes_from_the_compiler(error):
                raise
            # Falling back would change the last bits of a job that can instead be resumed.
            if (full := os.strerror(errno.ENOSPC)) in str(error):
                raise OSError(errno.ENOSPC, f"{full} for the compile cache") from None
            log.warning("A function could not be compiled and runs eagerly: %s", first_line(error))
            self._call = self._plain
            result = self._call(*arguments)
        self._has_run = True
        return result


def compile_for_gpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """With a GPU's defaults, a * b + c is rounded once and a float32 quotient is approximate."""
    as_eager = {"emulate_precision_casts": True, "eager_numerics.division_rounding": True}
    return TorchCompiled(function, as_eager)


def compile_if_possible(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, a user's whole function goes through `torch.compile` if there is a C++ compiler."""
    if reason := why_torch_cannot_compile(torch.device("cpu")):
        log.info("The function runs as it is, between compiled steps: %s.", reason)
        return function
    return TorchCompiled(function)


@contextlib.contextmanager
def _many_versions_allowed() -> Iterator[None]:
    """Past a few versions of one function, torch would turn eager unasked, and change the bits."""
    config = torch.compiler.config
    before = config.recompile_limit, config.accumulated_recompile_limit
    config.recompile_limit = config.accumulated_recompile_limit = _MOST_VERSIONS
    try:
        yield
    finally:
        config.recompile_limit, config.accumulated_recompile_limit = before


@contextlib.contextmanager
def _explaining_the_wait(first_call: bool) -> Iterator[None]:
    notice = "Waiting for torch.compile. It keeps its code on disk, so the next time is faster."
    timer = threading.Timer(_SECONDS_WITHOUT_A_WORD, log.warning, [notice])
    if first_call:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _comes_from_the_compiler(error: Exception) -> bool:
    """The compiler's errors have no public base class, but are defined in torch's submodules."""
    return type(error).__module__.startswith("torch.")


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
