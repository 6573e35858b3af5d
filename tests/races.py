"""Finds races in a kernel that runs in Triton's interpreter, whose private parts it hooks.

Triton does not say which thread holds which lane, so no access is excused for coming from the same
lane. That holds for every schedule, but only for the watched branches and addresses.
"""

import inspect
from typing import NamedTuple

from torchabc.fused.gpu import engine


class Event(NamedTuple):
    kind: str  # "load", "store", "add" or "barrier"
    program: int
    places: list  # the addresses, or for a barrier its line in the kernel


class Watch:
    """Records each launch's accesses to memory. `change` may alter the kernel's source."""

    def __init__(self, monkeypatch, change=lambda text: text):
        from triton.runtime.interpreter import interpreter_builder as builder

        self.launches, self.text, launcher = [], "", engine.launcher

        def watched(source, device):
            self.text = change(source.text)

            def launch(programs, arguments):
                spans = [(t.data_ptr(), t.nbytes) for t in arguments if hasattr(t, "data_ptr")]
                self.launches.append((spans, []))
                launcher(source._replace(text=self.text), device)(programs, arguments)

            return launch

        def hook(name, kind, places):
            original = getattr(builder, name)

            def hooked(*given):
                self.launches[-1][1].append(Event(kind, builder.grid_idx[0], places(*given)))
                return original(*given)

            monkeypatch.setattr(builder, name, hooked)

        def addresses(pointers, mask):
            return pointers.data[mask.data.astype(bool)].tolist()

        monkeypatch.setattr(engine, "launcher", watched)
        hook("create_masked_load", "load", lambda p, mask, *_: addresses(p, mask))
        hook("create_masked_store", "store", lambda p, value, mask, *_: addresses(p, mask))
        hook("create_atomic_rmw", "add", lambda op, p, value, mask, *_: addresses(p, mask))
        hook("create_barrier", "barrier", lambda *_: [_place_in_kernel()])

    def barriers(self):
        return {e.places[0] for _, events in self.launches for e in events if e.kind == "barrier"}

    def race(self, without=None):
        """The first one, if the barrier `without` were deleted."""
        return next(filter(None, (_race(events, without) for _, events in self.launches)), None)

    def stays_in_bounds(self):
        return all(
            any(0 <= place - start < size for start, size in spans)
            for spans, events in self.launches
            for place in {p for event in events if event.kind != "barrier" for p in event.places}
        )


def _place_in_kernel():
    frame = inspect.currentframe()
    while not frame.f_code.co_filename.startswith("<torchabc kernel"):
        frame = frame.f_back
    return frame.f_code.co_name, frame.f_lineno


def _race(events, without):
    read, written, program = set(), set(), None
    # By the earlier programs, and by this one.
    others, own = ({"load": set(), "store": set(), "add": set()} for _ in range(2))
    for kind, number, places in events:
        if number != program:
            for each in others:
                others[each] |= own[each]
            read, written, program = set(), set(), number
        if kind == "barrier":
            if places != [without]:
                read, written = set(), set()
            continue
        shared = (each for each in others if each != kind or kind == "store")
        if any(not others[each].isdisjoint(places) for each in shared):
            return "two programs share an address"
        if kind == "store" and len(set(places)) < len(places):
            return "two lanes write one address"
        if not written.isdisjoint(places):
            return f"{kind} after store"
        if kind == "store" and not read.isdisjoint(places):
            return "store after load"
        (written if kind == "store" else read).update(places)
        own[kind].update(places)
    return None
