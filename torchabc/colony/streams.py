"""A random stream for each run: SplitMix64, addressed by step, so nothing has to be stored."""

import hashlib
import secrets
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchabc.colony.tracing import is_tracing

GOLDEN_GAMMA = 0x9E3779B97F4A7C15
RUNS_PER_SEED = 2**32
# Large enough to hide the cost of a call, small enough to stay in a core's cache.
BLOCK_NUMBERS = 2**16
BLOCK_STEPS = 64

Draws = tuple[Tensor, ...]


def derive_seeds(seed: int | None, runs: int) -> list[int]:
    """Run k of `seed` gets seed * 2**32 + k, so two seeds cannot share a run."""
    first = secrets.randbits(62) if seed is None else seed * RUNS_PER_SEED
    return [first + run for run in range(runs)]


def as_int64(number: int) -> int:
    return (number + 2**63) % 2**64 - 2**63


def _shift_right(words: Tensor, bits: int) -> Tensor:
    # `>>` copies the sign bit; the mask makes it a logical shift.
    return (words >> bits).bitwise_and_((1 << (64 - bits)) - 1)


def splitmix64(states: Tensor) -> Tensor:
    words = _shift_right(states, 30).bitwise_xor_(states).mul_(as_int64(0xBF58476D1CE4E5B9))
    words = _shift_right(words, 27).bitwise_xor_(words).mul_(as_int64(0x94D049BB133111EB))
    return _shift_right(words, 31).bitwise_xor_(words)


def uniform_pairs(starts: Tensor, offsets: Tensor) -> Tensor:
    """Two 32-bit numbers in [0, 1) from each word: [rows, 1] and [words] give [rows, 2 words]."""
    words = splitmix64(starts + offsets)
    if not is_tracing():
        return words.view(torch.int32).double().mul_(2.0**-32).add_(0.5)
    # The same halves; a view of another width would split the compiled loop in two.
    halves = words.int(), (words >> 32).int()
    return torch.stack([half.double() * 2.0**-32 + 0.5 for half in halves], dim=2).flatten(1)


def _key(seed: int, purpose: str) -> int:
    digest = hashlib.blake2b(f"{purpose} {seed}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


class Stream:
    """Gives `slots` tensors [runs, width] of uniform numbers for any step."""

    def __init__(
        self,
        seeds: Sequence[int],
        purpose: str,
        slots: int,
        width: int,
        device: torch.device,
        most_steps: int = BLOCK_STEPS,
        generate: Callable[[Tensor, Tensor], Tensor] = uniform_pairs,
    ) -> None:
        def jumps(count: int, words: int) -> Tensor:
            # Multiplied on the host: Inductor miscompiles `arange * large_constant`.
            values = [as_int64(i * words * GOLDEN_GAMMA) for i in range(count)]
            return torch.tensor(values, dtype=torch.int64, device=device)

        words = (width + 1) // 2
        fitting = BLOCK_NUMBERS // (len(seeds) * slots * width)
        self._block_steps = max(1, min(most_steps, fitting))
        keys = [[_key(seed, purpose)] for seed in seeds]
        self._keys = torch.tensor(keys, dtype=torch.int64, device=device)
        self._rows = jumps(self._block_steps * slots, words).view(-1, 1, 1)
        self._offsets = jumps(words, 1)
        self._step_jump = slots * words * GOLDEN_GAMMA
        self._slots, self._width, self._generate = slots, width, generate
        self._block: Draws = ()
        self._block_start = 0
        self.origin = 0  # the step that the keys stand at

    def at(self, step: int) -> Draws:
        first = (step - self._block_start) * self._slots
        if not 0 <= first < len(self._block):
            starts = (self._keys + as_int64((step - self.origin) * self._step_jump)) + self._rows
            numbers = self._generate(starts.view(-1, 1), self._offsets)[:, : self._width]
            self._block = numbers.contiguous().view(len(self._rows), -1, self._width).unbind()
            self._block_start, first = step, 0
        return self._block[first : first + self._slots]

    def stop_buffering(self) -> None:
        """Draw at every step from now on, as a recorded cycle must."""
        self._rows, self._block = self._rows[: self._slots], ()

    def move_keys(self, steps: int) -> None:
        """Advance on the device, so that a replay draws anew. The caller adds to `origin`."""
        self._keys.add_(as_int64(steps * self._step_jump))
