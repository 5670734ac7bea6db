"""Breaks the CUDA path in one place at a time, and shows that a test notices.

    python -m tests.emulator.mutations [--sample N] [WORD ...]

With words, only the mutants whose names hold one of them are tried. It exits with 1 if one survives that
survivors.txt does not list, or if a listed one is killed.

The checks run once as they are, which shows what code each reaches. Every mutant then gets a fork of this process, in
which only the checks that reach it run, until the first fails. No file of the project is changed.
"""

import argparse
import collections
import gc
import importlib
import inspect
import itertools
import mmap
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol

os.environ.update(CUDA_VISIBLE_DEVICES="", GPUSVM_BACKEND="numpy")  # the imports below must not look for a GPU

from gpusvm import backends
from gpusvm.backends.cuda import sources
from tests.emulator import compiler
from tests.emulator.machine import machine
from tests.emulator.mutants import all_mutants, listed_survivors
from tests.support import ROOT

_FOLDER = "tests/backends/"
_KERNEL_CHECKS = "cuda/test_launches.py", "cuda/test_device_input.py::test_a_full_hash_table_ends_the_search"
_STREAM_CHECKS = (
    "cuda/test_transfers.py",
    "cuda/test_requests.py",
    "cuda/test_tensor_cores.py::test_what_takes_the_tensor_tile",
    "cuda/test_recordings.py::test_a_recording_refuses_a_table_that_it_would_not_send",
    "cuda/test_recordings.py::test_the_cache_grows_under_recorded_updates",
    "cuda/test_sharing.py::test_a_block_changes_hands_only_when_its_last_user_is_done",
    "cuda/test_device_input.py::test_rows_on_the_device_are_centred_as_on_the_host",
    "cuda/test_emulator.py::test_neighbours_in_any_order_of_threads[0]",
)
# These compile fastest. An int that overflows wraps as on a GPU, and an index past a local or shared array traps.
_MUTANT_FLAGS = "-O0", "-fwrapv", "-fsanitize=bounds", "-fsanitize-undefined-trap-on-error"
_PATIENCE = 10  # times a check's own time, and a second more: a mutant that computes for longer hangs
_LONGEST_WAIT = 30  # seconds on the clock, for a mutant that hangs without computing
SURVIVED, KILLED, INVALID, HUNG = OUTCOMES = "survived", "killed", "did not compile", "hung"


def _checks_for(mutant):
    return _STREAM_CHECKS if mutant.function else _KERNEL_CHECKS


def _break_kernel(mutant, folder):
    from gpusvm.backends.cuda import launch

    shutil.copytree(sources.FOLDER, folder, dirs_exist_ok=True)
    Path(folder, Path(mutant.path).name).write_text(mutant.text(), "utf-8")
    sources.FOLDER = Path(folder)
    compiler.FLAGS += _MUTANT_FLAGS
    sources.source_of.cache_clear()
    launch.raw_kernel.cache_clear()


def _break_function(mutant):
    """The function gets new code in place, so that those who have imported it get the mutant too."""
    module = importlib.import_module(mutant.path.removesuffix(".py").replace("/", "."))
    parts = [part for part in compile(mutant.text(), module.__file__, "exec").co_consts if inspect.iscode(part)]
    parts += [inner for part in parts for inner in part.co_consts if inspect.iscode(inner)]
    mutated = {(part.co_name, part.co_firstlineno): part for part in parts if part.co_name == mutant.function}
    for owner in (module, *filter(inspect.isclass, vars(module).values())):
        member = vars(owner).get(mutant.function)
        function = inspect.unwrap(getattr(member, "fget", member))
        if inspect.isfunction(function) and function.__module__ == module.__name__:
            function.__code__ = mutated.get((mutant.function, function.__code__.co_firstlineno), function.__code__)


def _files_of(kernel):
    file = sources.declarations()[kernel][0]
    headers = (path.name for path in sources.FOLDER.glob("*.cuh"))
    return [file, *(header for header in headers if sources.source_of(header) in sources.source_of(file))]


class Trial:
    """A plugin that takes the place of pytest's loop over the tests."""

    def __init__(self, mutants):
        self.mutants = mutants
        self.outcomes = {}
        self._seconds = {}
        self._reaching = collections.defaultdict(list)  # the checks, by the file's name and the function
        self._is_fork = False
        self._running = memoryview(mmap.mmap(-1, 4)).cast("i")  # the fork says here which check it has come to

    def pytest_runtestloop(self, session):
        checks = session.items
        gc.freeze()  # the fixtures' collections then cost little
        for check, following in itertools.pairwise([*checks, None]):
            self._observe(check, following)
        gc.freeze()
        for mutant in self.mutants:
            self.outcomes[mutant.name] = outcome = self._try(mutant)
            print(f"{outcome:16}{mutant.name}", file=sys.__stdout__, flush=True)
        return True

    def pytest_runtest_makereport(self, call):
        if self._is_fork and call.excinfo is not None:
            os._exit(OUTCOMES.index(INVALID if call.excinfo.errisinstance(compiler.CompileError) else KILLED))

    def _observe(self, check, following):
        called = set()
        began = time.process_time()
        sys.setprofile(lambda frame, *_: called.add(frame.f_code))
        reports = runtestprotocol(check, log=False, nextitem=following)
        sys.setprofile(None)
        self._seconds[check] = time.process_time() - began
        for report in reports:
            if not report.passed:
                pytest.exit(f"{check.nodeid} does not pass without a mutant:\n{report.longreprtext}")
        reached = {(Path(code.co_filename).name, code.co_name) for code in called}
        reached |= {
            (file, None) for name in machine.grids if name in sources.declarations() for file in _files_of(name)
        }
        for place in reached:
            self._reaching[place].append(check)

    def _try(self, mutant):
        reaching = self._reaching[Path(mutant.path).name, mutant.function]
        checks = [check for check in reaching if check.nodeid.removeprefix(_FOLDER).startswith(_checks_for(mutant))]
        with tempfile.TemporaryDirectory() as folder:
            if not (child := os.fork()):
                try:
                    self._run_broken(mutant, checks, folder)
                    os._exit(OUTCOMES.index(SURVIVED))
                finally:
                    os._exit(len(OUTCOMES))  # a fault of this runner must not count as a kill
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        outcome = OUTCOMES[code] if code >= 0 else HUNG if -code in (signal.SIGPROF, signal.SIGALRM) else KILLED
        if outcome == KILLED:  # the next mutant lies close by, so the same check is likely to kill it
            reaching.sort(key=lambda check: check is not checks[self._running[0]])
        return outcome

    def _run_broken(self, mutant, checks, folder):
        self._is_fork = True
        backends._cuda_process = os.getpid()  # unlike CUDA, the emulator survives a fork
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        _break_function(mutant) if mutant.function else _break_kernel(mutant, folder)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        for number, (check, following) in enumerate(itertools.pairwise([*checks, None])):
            self._running[0] = number
            signal.setitimer(signal.ITIMER_PROF, 1 + _PATIENCE * self._seconds[check])
            signal.alarm(_LONGEST_WAIT)
            runtestprotocol(check, log=False, nextitem=following)


def outcomes_of(mutants):
    """Each file also gets a mutant that changes nothing, and so shows that the others do not die of the method."""
    controls = {m.path: m._replace(start=0, stop=0, replacement="", name=f"{m.path} as it is") for m in mutants}
    trial = Trial([*controls.values(), *mutants])
    checks = (check for mutant in mutants for check in _checks_for(mutant))
    paths = [str(ROOT / _FOLDER / check) for check in dict.fromkeys(checks)]
    pytest.main(["-qs", "--no-summary", "-p", "no:cacheprovider", "-p", "no:faulthandler", *paths], [trial])
    assert all(trial.outcomes.pop(control.name) == SURVIVED for control in controls.values())
    return trial.outcomes


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--sample", type=int, help="try only this many, which a fixed seed picks")
    parser.add_argument("words", nargs="*", default=[""])
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a check needs Ctrl-C, which a background job ignores
    listed = listed_survivors()
    mutants = [mutant for mutant in all_mutants() if any(word in mutant.name for word in options.words)]
    if options.sample:
        mutants = random.Random(0).sample(mutants, options.sample)
    outcomes = outcomes_of(mutants)
    surprises = [name for name, outcome in outcomes.items() if (outcome == SURVIVED) != (name in listed)]
    for name in surprises:
        print("LISTED, BUT IT DOES NOT SURVIVE:" if name in listed else "SURVIVED:", name)
    counts = collections.Counter(outcomes.values())
    print(f"Of {len(outcomes)} mutants,", ", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES))
    return bool(surprises)


if __name__ == "__main__":
    sys.exit(main())
