"""The front ends for one batch of runs: minimize, maximize and ask/tell."""
