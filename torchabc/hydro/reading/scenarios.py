"""The scenarios of a case, on which all of its series must agree."""

import torch
from torch import Tensor

from torchabc.hydro.model.case import BASE_SCENARIO
from torchabc.hydro.reading.series import Series
from torchabc.hydro.reading.sources import Reading
from torchabc.tables.cells import name_key
from torchabc.tables.evidence import some


def by_scenario(
    series: dict[tuple[str, str], Series], reading: Reading
) -> tuple[tuple[str, ...], dict[tuple[str, str], Tensor]]:
    """Their names, and each series as [periods, scenarios, 1]."""
    listed = [each.scenarios for each in series.values() if each.scenarios and not each.by_years]
    records = [each.scenarios or [] for each in series.values() if each.by_years]
    names = listed[0] if listed else [BASE_SCENARIO]
    if records and not listed:
        common = set(records[0]).intersection(*records)
        names = [year for year in records[0] if year in common]
        if not names:
            raise ValueError("the records have no year in common")
        if lacking := sorted(set().union(*records) - common):
            reading.warn(
                f"only some records cover these years, which are no scenarios: {some(lacking)}"
            )
    keys, tensors = [name_key(name) for name in names], {}
    for (plant, key), each in series.items():
        rows = each.rows
        with reading.going_on(*[f"plant {plant!r}"] * bool(plant), key):
            if each.scenarios is not None:
                by_name = dict(zip(map(name_key, each.scenarios), rows, strict=True))
                shared = by_name.keys() & set(keys)
                wanted = names if each.by_years else names + each.scenarios
                if odd := [name for name in wanted if name_key(name) not in shared]:
                    raise ValueError(
                        f"every series with scenarios must have the same ones, but {odd[0]!r} is"
                        " not in all of them"
                    )
                rows = [by_name[name] for name in keys]
            table = torch.tensor(rows, dtype=torch.float64, device="cpu")
            tensors[plant, key] = table.T.expand(-1, len(names)).unsqueeze(2)
    return tuple(names), tensors
