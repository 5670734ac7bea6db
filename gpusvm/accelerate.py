"""`python -m gpusvm.accelerate script.py` runs a program with scikit-learn's SVMs patched."""

from __future__ import annotations

import argparse
import os
import pkgutil
import sys
from types import ModuleType

from gpusvm.estimators.patch import patch_sklearn
from gpusvm.private_names import run_as_main


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m gpusvm.accelerate", description="Run a Python program whose sklearn.svm trains with gpusvm."
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="say which fits were taken over")
    parser.add_argument("-m", dest="is_module", action="store_true", help="the program is a module, as in python -m")
    parser.add_argument("program", nargs=argparse.PARSER, help="the script, followed by its own arguments")
    options = parser.parse_args()
    program = options.program[0]
    if not (options.is_module or os.path.exists(program)):
        parser.error(f"there is no script {program!r}")
    sys.argv = options.program
    patch_sklearn(options.verbose)
    # `runpy.run_path` would put this module back when the program's last line ends, while its threads still run.
    module = sys.modules["__main__"] = ModuleType("__main__")
    if options.is_module:
        return run_as_main(program)
    if not sys.flags.safe_path:  # as Python does, put the program's folder in place of the working one
        del sys.path[0]
    if pkgutil.get_importer(program) is not None:  # a folder or a zip file
        sys.path.insert(0, program)
        return run_as_main("__main__")
    if not sys.flags.safe_path:
        sys.path.insert(0, os.path.dirname(os.path.realpath(program)))
    module.__file__ = os.path.abspath(program)
    with open(program, "rb") as file:
        code = (
            pkgutil.read_code(file)
            if program.endswith(".pyc")
            else compile(file.read(), program, "exec", dont_inherit=True)
        )
    exec(code, vars(module))


if __name__ == "__main__":
    main()
