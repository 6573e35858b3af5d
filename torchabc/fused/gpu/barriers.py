"""Puts barriers into a kernel, so that no piece has to think of them.

Triton does not say which thread holds which lane, and may give one lane to several. So between two
barriers, memory that is written must be touched by nothing else, not even by the same lane.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from torchabc.fused.values import Op, all_ops

BARRIER = Op("barrier", None)


@dataclass(eq=False)
class _Event:
    """An access to memory that the kernel writes, or a block with such accesses."""

    op: Op
    inner: "list[_Event]"
    has_barrier: bool = True  # before it


class _Race(Exception):
    pass


def with_barriers(ops: tuple[Op, ...]) -> tuple[Op, ...]:
    """It starts with a barrier before every event, and drops each that it can.

    The innermost go first, so that those that stay are passed as seldom as may be.
    """
    events = _events(ops, {op.detail.slot for op in all_ops(ops) if op.name == "store"})
    ranked = sorted(_with_depths(events, 0), key=lambda pair: -pair[1])
    for event, _ in ranked:
        event.has_barrier = False
        try:
            _follow(events, frozenset())
        except _Race:
            event.has_barrier = True
    return _inserted(ops, {id(event.op) for event, _ in ranked if event.has_barrier})


def _follow(events: list[_Event], pending: frozenset[_Event]) -> frozenset[_Event]:
    """From the accesses that may have come since the last barrier, to those after these events."""
    for event in events:
        pending = frozenset() if event.has_barrier else pending
        if event.op.name == "if":
            pending |= _follow(event.inner, pending)
        elif event.op.name == "repeat":
            pending = _follow(event.inner, pending)
            pending |= _follow(event.inner, pending)
        elif event.op.name == "function":
            pending = _follow(event.inner, pending)
        elif any(_conflict(event.op, earlier.op) for earlier in pending):
            raise _Race
        else:
            pending |= {event}
    return pending


def _conflict(one: Op, other: Op) -> bool:
    first, second = one.detail, other.detail
    if first.slot != second.slot or one.name == other.name == "load":
        return False
    # A piece, or a store in a loop, does not write an element twice without reading it in between.
    if one.name == other.name and (one is other or first.author == second.author != 0):
        return False
    return first.part == second.part or None in (first.part, second.part)


def _events(ops: tuple[Op, ...], stored: set[int]) -> list[_Event]:
    events, last = list[_Event](), None
    for op in ops:
        if inner := _events(op.body, stored):
            events.append(_Event(op, inner))
            last = None
        # Of like accesses in a row, the first stands for all.
        elif op.name in ("load", "store") and op.detail.slot in stored:
            if (op.name, op.detail) != last:
                events.append(_Event(op, []))
            last = (op.name, op.detail) if op.name == "load" or op.detail.author else None
    return events


def _with_depths(events: list[_Event], depth: int) -> Iterator[tuple[_Event, int]]:
    for event in events:
        yield event, depth
        yield from _with_depths(event.inner, depth + 1)


def _inserted(ops: tuple[Op, ...], before: set[int]) -> tuple[Op, ...]:
    found = list[Op]()
    for op in ops:
        found += [BARRIER] * (id(op) in before)
        found.append(op._replace(body=_inserted(op.body, before)) if op.body else op)
    return tuple(found)
