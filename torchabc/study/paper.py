"""The figures printed in Xie, Sun and Gong (2019)."""

from torchabc.benchmarks import NAMES

ALGORITHMS = ("abc", "gabc", "qabc", "mabc", "abcvss", "msabc")
DIM, SOURCES, LIMIT, MAX_EVALS = 30, 50, 1500, 150_000

_TABLE_2 = {
    "abc": (1.04e-17, 7.69e-11, 4.39, 6.02e-2, 5.45e-2, 3.50e-14, -12501.4, 4.31e-9),
    "gabc": (1.07e-30, 8.30e-17, 0.247, 3.08e-2, 4.78, 0, -12569.2, 3.71e-14),
    "qabc": (3.38e-15, 1.17e-8, 9.87e-2, 2.73e-2, 0.547, 1.33e-10, -12532.3, 1.67e-6),
    "mabc": (2.36e-40, 1.50e-21, 1.93, 2.77e-2, 1.10, 0, -12569.5, 7.07e-15),
    "abcvss": (2.40e-35, 7.03e-19, 0.256, 3.25e-2, 0.128, 0, -12569.5, 6.50e-15),
    "msabc": (4.61e-53, 1.58e-28, 1.63, 2.08e-2, 7.69, 0, -12569.5, 2.87e-14),
}
# The mean of 25 runs, by algorithm and function.
MEANS = {label: dict(zip(NAMES, row, strict=True)) for label, row in _TABLE_2.items()}
