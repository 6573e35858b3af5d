"""Small files that are easy to misread, each with the figures that it must give."""

import re
import tomllib
from datetime import date, timedelta
from pathlib import Path

import openpyxl
import pytest
import torch
from support import DATA

from torchabc import hydro

FORMS = [
    form
    for file in sorted(DATA.glob("forms/*.toml"))
    for form in tomllib.loads(file.read_text("utf-8"))["form"]
]
CASE = {"start": "2025-01-01", "step": "'month'", "periods": 4, "storage_unit": "'hm3'"}
PLANT = {
    "name": "'Dam'",
    "level_min": 410,
    "level_max": 440,
    "level_start": 435,
    "level_end": 435,
    "coefficient": 8.6,
    "inflow": 400,
    "storage_curve": [[410, 210], [440, 970]],
    "tailwater_curve": [[0, 351], [900, 355.8]],
}


def load(form, value):
    key, calendar = form.get("key", "inflow"), form.get("calendar", {})
    top = CASE | {
        k: repr(v) if k == "step" else str(v).replace(" ", "T") for k, v in calendar.items()
    }
    plant = dict(PLANT)
    (top if key == "price" else plant)[key] = value
    lines = (
        [f"{k} = {v}" for k, v in top.items()]
        + ["[[plant]]"]
        + [f"{k} = {v}" for k, v in plant.items()]
    )
    Path("case.toml").write_text("\n".join(lines), encoding="utf-8")
    return hydro.load_case("case.toml")


def figures(case, key):
    """For each scenario; of a curve, within the range that the plant uses."""
    data = case.river[0].data
    found = data.limits[key] if key in data.limits else getattr(data, key)
    if not key.endswith("curve"):
        return dict(zip(case.scenarios, found[..., 0].T.tolist(), strict=True))
    low, high = (410, 440) if key == "storage_curve" else (0, 900)
    return {"base": found.held(torch.linspace(low, high, 181, dtype=torch.float64)).tolist()}


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form["name"])
def test_a_form_gives_its_figures_or_says_what_is_wrong(form):
    if "rows" in form:
        book = openpyxl.Workbook()
        for row in form["rows"]:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save("file")
    else:
        Path("file").write_bytes(form["text"].encode(form.get("saved_as", "utf-8")))
    key, options = form.get("key", "inflow"), ", " + form["options"] if "options" in form else ""
    try:
        case = load(form, f"{{ file = 'file'{options} }}")
    except ValueError as error:
        assert form.get("may_refuse") or "right" not in form, error
        assert re.match(rf"case.toml: .*{key}: file: .*{form.get('cause', '')}", str(error))
        return
    warnings = " ".join(case.warnings)
    if "read_as" in form:  # the likelier reading, where the file alone cannot tell
        assert form["may_warn"] in warnings
        form = form | {"right": form["read_as"]}
    assert "right" in form, "it must be refused"
    right = form["right"] if isinstance(form["right"], dict) else {"base": form["right"]}
    expected = {
        name: pytest.approx(figures(load(form, row), key)["base"], rel=1e-12)
        for name, row in right.items()
    }
    assert figures(case, key) == expected
    assert list(case.scenarios) == list(right)
    assert form.get("must_warn", "") in warnings


@pytest.mark.parametrize(
    ("heading", "key", "calendar", "right"),
    [
        (
            "A gauge export",
            "inflow",
            {"step": "day", "periods": 2},
            {"base": [212 * 0.3048**3, 209 * 0.3048**3]},
        ),
        (
            "A year-by-month table",
            "inflow",
            {"start": "2025-12-01", "periods": 2},
            {"1990": [48, 35], "1991": [41, 47]},
        ),
        (
            "A price file",
            "price",
            {"start": "2025-03-30 00:00:00+01:00", "step": "hour", "periods": 3},
            {"base": [91.2, 84, -3.5]},
        ),
    ],
)
def test_the_examples_in_the_docs_give_what_they_say(heading, key, calendar, right):
    section = (DATA.parents[1] / "docs/case-file.md").read_text("utf-8").split(f"### {heading}")[1]
    value, file = re.search(rf'{key} = (\{{ file = "(.+?)".*)', section).groups()
    Path(file).write_text(re.search(r"```csv\n(.*?)```", section, re.DOTALL)[1], "utf-8")
    found = figures(load({"key": key, "calendar": calendar}, value), key)
    assert found == {name: pytest.approx(row) for name, row in right.items()}


def test_hours_that_a_sheet_holds_as_durations_are_read_as_from_text():
    book, form = openpyxl.Workbook(), {"key": "price", "calendar": {"step": "hour", "periods": 24}}
    book.active.append(["Date", "Time", "Price"])
    for hour in range(1, 25):
        book.active.append([date(2025, 1, 1), timedelta(hours=hour), 40 + hour])
        book.active.cell(hour + 1, 2).number_format = "[h]:mm"
    book.save("file")
    assert figures(load(form, "{ file = 'file' }"), "price") == {"base": list(range(41, 65))}
