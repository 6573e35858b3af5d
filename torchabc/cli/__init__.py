"""The command line. Nothing here imports torch until a command runs."""

from torchabc.cli.commands import main

__all__ = ["main"]
