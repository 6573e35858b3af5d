"""Files written by a release. They must keep opening, so never regenerate them."""

import shutil

import pytest
from support import DATA, command, drive_colony, read_csv

import torchabc

FORMAT_1 = DATA / "format-1"
BENCH = ["bench", "--functions", "schwefel221", "--dim", 3, "--algorithms", "abc,msabc"]
HYDRO = ["hydro", "three-gorges-2020"]
SMALL = ["--runs", 2, "--sources", 5, "--max-evals", 100, "--device", "cpu"]


def test_a_version_1_checkpoint_resumes_to_its_result():
    colony = torchabc.Colony.load(FORMAT_1 / "colony.checkpoint")
    assert colony.result().nfev.tolist() == [35, 35]
    result = drive_colony(colony, lambda x: x.abs().amax(-1), lambda x: 1 - x[..., 0]).result()
    assert result.fun.tolist() == [1.2115103546751578, 1.1077436263477312]


@pytest.mark.parametrize("arguments", [BENCH, HYDRO], ids=["bench", "hydro"])
def test_a_version_1_folder_resumes_to_its_results(arguments):
    """In `bench`, one batch is finished and the other has a checkpoint."""
    shutil.copytree(FORMAT_1 / arguments[0], "out")
    assert command(*arguments, *SMALL, "--out", "out").exit_code == 0
    assert read_csv("out/results.csv") == read_csv(FORMAT_1 / f"{arguments[0]}-results.csv")
