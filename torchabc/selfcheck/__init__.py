"""`python -m torchabc.selfcheck`: compares each path on this machine with the eager CPU path.

It needs only torch and NumPy, so that it runs on a borrowed GPU machine as it is.
"""
