"""Runs the checks on each path, and prints what a bug report needs."""

import argparse
import contextlib
import importlib.metadata
import logging
import platform
from collections.abc import Iterator, Sequence

import torch

from torchabc import __version__, benchmarks
from torchabc.colony.compiling import first_line
from torchabc.optimize.devices import resolve_device
from torchabc.selfcheck.paths import EAGER, Path, cpu_paths, gpu_paths
from torchabc.selfcheck.problems import Check, checks

# Short, because a last bit that differs between two paths changes a search's course in the end.
_SEEDS, _SMALL = (11, 12, 13), {"sources": 8, "limit": 6, "max_evals": 163}
_TIMED_RUNS = {"cpu": 200, "cuda": 2000}
_MOST_FAULTS_SHOWN = 5


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0 if every path that can run here agrees, and 1 if not."""
    parser = argparse.ArgumentParser("python -m torchabc.selfcheck", description=__doc__)
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    try:
        device = resolve_device(parser.parse_args(arguments).device)
    except ValueError as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    print(*_describe_machine(device), sep="\n", end="\n\n", flush=True)
    paths = cpu_paths() + (gpu_paths(device) if device.type == "cuda" else [])
    passed = [report_on(path) for path in paths]
    print("\nRates are millions of evaluations a second, on Rastrigin with 30 variables.")
    print("All checks passed." if all(passed) else "Some checks FAILED.")
    return 0 if all(passed) else 1


def report_on(path: Path) -> bool:
    print(f"{path.name:28}", end="", flush=True)
    if path.missing:
        print(f"skipped: {path.missing}")
        return True
    chosen = [check for check in checks() if check.essential or not path.slow_to_compile]
    faults: list[str] = []
    for check in chosen:
        with _noting(faults, check.name):
            _compare(path, check)
    agreeing, rate = len(chosen) - len(faults), "not timed"
    with _noting(faults, "timing"):
        runs = _TIMED_RUNS[path.device.type]
        outcome = path.run(benchmarks.get("rastrigin"), runs=runs, seed=0, max_evals=20_000)
        rate = f"rate {outcome.evals_a_second / 1e6:.3g} with {runs} runs"
    print(f"{agreeing} of {len(chosen)} checks agree; {rate}")
    for fault in faults[:_MOST_FAULTS_SHOWN]:
        print(f"  {fault}")
    return not faults


def _compare(path: Path, check: Check) -> None:
    arguments = _SMALL | check.arguments
    found, expected = (
        each.run(check.make(len(_SEEDS)), seeds=_SEEDS, **arguments).best for each in (path, EAGER)
    )
    if not found.scores.value.cpu().allclose(expected.scores.value, rtol=1e-6, atol=0):
        values = [best.scores.value.flatten().tolist() for best in (found, expected)]
        raise RuntimeError("found {}, where the eager CPU path finds {}".format(*values))
    alone = path.run(check.make(1), seeds=_SEEDS[-1:], **arguments).best
    if not (alone.x.equal(found.x[-1:]) and alone.scores.value.equal(found.scores.value[-1:])):
        raise RuntimeError("a run gives other bits alone than in a batch")


@contextlib.contextmanager
def _noting(faults: list[str], name: str) -> Iterator[None]:
    """An error is a fault, and so is a notice, which means that a slower path was taken."""
    notices: list[str] = []

    def catch(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            notices.append(record.getMessage())
        return False

    log = logging.getLogger("torchabc")
    log.addFilter(catch)
    try:
        yield
    except Exception as error:
        notices.append(f"{type(error).__name__}: {first_line(error)}")
    finally:
        log.removeFilter(catch)
    if notices:
        faults.append(f"{name}: {notices[0]}")


def _describe_machine(device: torch.device) -> list[str]:
    versions = [f"torchabc {__version__}", f"torch {torch.__version__}"]
    for package in ("numpy", "numba", "triton"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    gpu = "No GPU is checked."
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        gpu = (
            f"{card.name}, {card.total_memory / 2**30:.0f} GiB, capability"
            f" {card.major}.{card.minor}, CUDA {torch.version.cuda}"
        )
    return [", ".join(versions), f"{system}, {torch.backends.cpu.get_cpu_capability()}", gpu]
