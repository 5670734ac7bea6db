import sys

from gpusvm.cli import main

sys.exit(main())
