"""What was read for a case, for `torchabc check` and for the reports."""

from torchabc.hydro.model.case import Input, Inputs
from torchabc.reports.tables import Table

TITLE = "Inputs as read"
_NOTE = "First, last and range are in the model's units, after any conversion."


def input_tables(inputs: Inputs) -> list[Table]:
    rows = [
        [
            each.plant or "(all)",
            each.key,
            _source(each),
            each.unit,
            each.first,
            each.last,
            each.range,
        ]
        for each in inputs.read
    ]
    headers = ["Plant", "Key", "From", "Unit and conversion", "First", "Last", "Range"]
    tables = [Table(TITLE, headers, rows, 4, _NOTE)] if rows else []
    if inputs.conclusions:
        found = [[file, *conclusion] for file, conclusion in inputs.conclusions]
        tables.append(
            Table(
                "How the files were read", ["File", "Subject", "Conclusion", "Evidence"], found, 4
            )
        )
    return tables


def _source(read: Input) -> str:
    if not read.file:
        return "the case file"
    sheet = f", sheet {read.sheet}" * bool(read.sheet)
    return f"{read.file}{sheet}: {read.columns}; {read.rows}"
