from torchabc.cli import main

main()
