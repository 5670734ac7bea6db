import sys

from gpusvm.cli import program

sys.exit(program())
