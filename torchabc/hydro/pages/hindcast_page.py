"""The model against the record: its errors, and a plot."""

from collections.abc import Sequence
from functools import partial

from matplotlib.axes import Axes

from torchabc.hydro.hindcast import Hindcast
from torchabc.hydro.model.case import Case
from torchabc.hydro.pages.schedule_figures import BLACK, BLUE, date_edges, finish, plant_label
from torchabc.reports.drawing import Picture, draw
from torchabc.reports.tables import Table, fixed

_QUANTITIES = {"level_end_m": ("level", "m"), "energy_gwh": ("energy", "GWh")}


def error_table(found: Sequence[Hindcast]) -> Table:
    rows = []
    for each in found:
        mean, rms, largest, period, total = each.errors().values()
        figures = [fixed(mean), fixed(rms), fixed(largest), str(period), fixed(total, 2)]
        rows.append([each.plant, ", ".join(_QUANTITIES[each.column]), *figures])
    headers = ["Plant", "Quantity", "Mean error", "RMS error", "Largest", "In period", "Total, %"]
    note = (
        "An error is the simulation less the record. A level that drifts away points to the inflow,"
        " the losses or storage_curve. Energy that is off by a steady share points to coefficient."
    )
    return Table("The model against the record", headers, rows, 2, note)


def record_figure(case: Case, found: Sequence[Hindcast]) -> Picture:
    edges = date_edges(case)

    def panel(each: Hindcast, axes: Axes) -> None:
        quantity, unit = _QUANTITIES[each.column]
        simulated, recorded = each.simulated.numpy(), each.recorded.numpy()
        if quantity == "level":
            axes.plot(edges[1:], simulated, color=BLUE, label="simulated")
        else:
            axes.stairs(simulated, edges, baseline=None, color=BLUE, label="simulated")
        times = edges[1:] if quantity == "level" else (edges[:-1] + edges[1:]) / 2
        axes.plot(times, recorded, "o", color=BLACK, markersize=3, label="recorded")
        finish(axes, f"{plant_label(case, case.plant_names.index(each.plant))}: {quantity}", unit)

    return draw("record", "Simulated and recorded.", [partial(panel, each) for each in found])
