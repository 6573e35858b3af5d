import sys

from torchabc.selfcheck.report import main

sys.exit(main())
