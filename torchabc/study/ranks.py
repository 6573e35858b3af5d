"""The processes that `torchrun` started, or this one alone."""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as distributed

# A rank that is done waits this long for the slowest.
_PATIENCE = timedelta(days=30)


class Ranks(NamedTuple):
    rank: int = 0
    size: int = 1

    @classmethod
    def from_environment(cls) -> "Ranks":
        if "MASTER_ADDR" not in os.environ or "RANK" not in os.environ:
            return cls()
        return cls(int(os.environ["RANK"]), int(os.environ.get("WORLD_SIZE", 1)))

    def own_device(self, device: torch.device) -> torch.device:
        if self.size == 1 or device.type != "cuda" or device.index is not None:
            return device
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        ours = self.size > 1 and not distributed.is_initialized()
        if ours:  # gloo on GPUs too: only finished results travel, from the host
            distributed.init_process_group("gloo", timeout=_PATIENCE)
        try:
            yield
        finally:
            if ours:
                distributed.destroy_process_group()

    def share(self, own: Any) -> list[Any]:
        """Every rank's contribution, on every rank."""
        everyone = [own] * self.size
        if self.size > 1:
            distributed.all_gather_object(everyone, own)
        return everyone

    def collect(self, own: Any) -> list[Any]:
        """Every rank's contribution on the first rank, and nothing on the others."""
        everyone = [own] * self.size if self.rank == 0 else None
        if self.size > 1:
            distributed.gather_object(own, everyone)
        return everyone or []
