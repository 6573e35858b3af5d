import subprocess
import sys

from torchabc.selfcheck import report

OTHERS = "cloudpickle llvmlite matplotlib numba psutil pydantic python_calamine rich safetensors"
OTHERS += " scipy tensorboard typer"


def test_it_needs_only_torch_and_numpy():
    program = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({OTHERS.split()}))\n"
        "runpy.run_module('torchabc.selfcheck', run_name='__main__')"
    )
    said = subprocess.check_output([sys.executable, "-c", program, "--device", "cpu"], text=True)
    assert "22 of 22 checks agree" in said and "skipped: Numba could not be imported" in said


def test_it_checks_the_fused_path(capsys, monkeypatch):
    monkeypatch.setitem(report._TIMED_RUNS, "cpu", 2)
    assert report.main(["--device", "cpu"]) == 0
    assert capsys.readouterr().out.count("22 of 22 checks agree") == 2
