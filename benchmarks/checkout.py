"""gpusvm as some checkout has it, in a process of its own, so that two commits can take turns in one run."""

import os
import pickle
import subprocess
import sys

_SERVER = """
import pickle, sys, time, warnings
import gpusvm
warnings.simplefilter("ignore")
names = {"gpusvm": gpusvm}
while sys.stdin.buffer.peek(1):
    expression, values = pickle.load(sys.stdin.buffer)
    names.update(values)
    start = time.perf_counter()
    result = eval(expression, names)
    pickle.dump((time.perf_counter() - start, result), sys.stdout.buffer)
    sys.stdout.flush()
"""


class Checkout(subprocess.Popen):
    def __init__(self, path):
        environment = os.environ | {"PYTHONPATH": str(path)}
        command, pipe = [sys.executable, "-c", _SERVER], subprocess.PIPE
        super().__init__(command, cwd=path, env=environment, stdin=pipe, stdout=pipe)

    def timed(self, expression, **values):
        """The seconds that the expression took there, and its value. Names last from call to call."""
        pickle.dump((expression, values), self.stdin)
        self.stdin.flush()
        return pickle.load(self.stdout)
