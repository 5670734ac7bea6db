"""Finds every barrier, wait, offset, comparison and wide type in a source file, and makes a fault of each."""

import ast
import collections
import re
from typing import NamedTuple

from gpusvm.backends.cuda.sources import _DECLARATION
from tests.support import ROOT

_BACKEND = ROOT / "gpusvm/backends/cuda"
# In the other files only the waits are broken.
_STREAM_CODE = (
    "dense.py",
    "device.py",
    "engine.py",
    "operands.py",
    "recording.py",
    "reduction.py",
    "sparse.py",
    "tiles.py",
    "transfers.py",
)
_WAITS = re.compile(r"wait|synchronize|record|flush|start_held", re.IGNORECASE)
_NEIGHBOURING = {"<": "<=", "<=": "<", ">": ">=", ">=": ">", "==": "!=", "!=": "=="}
_CUDA_FAULTS = (
    (r"__(syncthreads|syncwarp|threadfence)\(\)", ""),
    *((rf"(?<=\s){old}(?=\s)", new) for old, new in _NEIGHBOURING.items()),
    (r"(?<=\s)\+(?=\s)", "+ 0 *"),
    (r"(?<=\s)-(?=\s)", "- 0 *"),
    (r"(?<=\s)[+-]=(?=\s)", "="),
    (r"\boffset_t\b(?!\s?[*;])", "int"),
    (r"\bdouble\b(?!\s?[*&])", "float"),
)


class Mutant(NamedTuple):
    path: str
    start: int
    stop: int
    replacement: str
    name: str  # the file's name and the line's text with the change marked, so that moving the line does not rename it
    function: str | None  # the Python function that it lies in

    def text(self):
        text = (ROOT / self.path).read_text("utf-8")
        return text[: self.start] + self.replacement + text[self.stop :]


def _blanked(text, pattern):
    return re.sub(pattern, lambda match: " " * len(match[0]), text)


def _first_term(code, operator):
    """Where the term before this + or − starts, or None if another + or − precedes it."""
    depth = 0
    for at in range(operator - 1, 0, -1):
        depth += (code[at] in ")]") - (code[at] in "([")
        if depth == 0 and code[at - 1 : at + 2] in (" + ", " - "):
            return None
        if depth < 0 or (depth == 0 and (code[at] in "=,;{?:<>&|" or code.endswith("return", 0, at + 1))):
            return re.compile(r"\S").search(code, at + 1).start()


def _cuda_faults(text):
    code = _blanked(text, r"//.*|#.*")
    code = _blanked(code, _DECLARATION)  # a launch checks its arguments against these
    for pattern, replacement in _CUDA_FAULTS:
        yield from ((*match.span(), replacement, None) for match in re.finditer(pattern, code))
    for match in re.finditer(r"(?<=\s)[+-](?=\s)", code):
        if (start := _first_term(code, match.start())) is not None:
            yield start, start, "0 * ", None


def _python_faults(text, only_waits):
    lines = text.splitlines(keepends=True)

    def span(node):
        ends = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
        return [len("".join(lines[: line - 1])) + len(lines[line - 1].encode()[:byte].decode()) for line, byte in ends]

    def faults(node):
        is_call = isinstance(node, ast.Expr | ast.Assign) and isinstance(node.value, ast.Call)
        if is_call and _WAITS.search(ast.unparse(node.value.func).split(".")[-1]):
            yield *span(node), "pass"
        if only_waits:
            return
        if isinstance(node, ast.AugAssign):
            yield *span(node), "pass"
        elif isinstance(node, ast.Compare):
            start = span(node.left)[1]
            if match := re.search(r"[<>]=?|[=!]=", text[start : span(node.comparators[0])[0]]):
                yield start + match.start(), start + match.end(), _NEIGHBOURING[match[0]]
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            yield from ((*span(term), "0") for term in (node.left, node.right))
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod):  # whose turn it is among some buffers
            yield *span(node), "0"
        elif isinstance(node, ast.Slice) and node.lower is not None:
            yield *span(node.lower), "0"
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "beyond":
            yield *span(node.args[1]), "0"

    tree = ast.parse(text)
    members = [member for node in tree.body for member in (node.body if isinstance(node, ast.ClassDef) else [node])]
    for function in (member for member in members if isinstance(member, ast.FunctionDef)):
        yield from ((*fault, function.name) for node in ast.walk(function) for fault in faults(node))


def mutants_of(path):
    text = path.read_text("utf-8")
    faults = _python_faults(text, path.name not in _STREAM_CODE) if path.suffix == ".py" else _cuda_faults(text)
    seen = collections.Counter()
    for start, stop, replacement, function in sorted(faults):
        before = text[:start].rpartition("\n")[2]
        after = re.split(r"\n|  //|  #", text[stop:])[0]
        name = " ".join(f"{path.name}: {before}«{text[start:stop]}→{replacement.strip()}»{after}".split())
        seen[name] += 1
        name += f" ({seen[name]})" * (seen[name] > 1)
        yield Mutant(path.relative_to(ROOT).as_posix(), start, stop, replacement, name, function)


def all_mutants():
    paths = (*sorted((ROOT / "kernels").iterdir()), *sorted(_BACKEND.glob("*.py")))
    return [mutant for path in paths for mutant in mutants_of(path)]


def listed_survivors():
    lines = (ROOT / "tests/emulator/survivors.txt").read_text("utf-8").splitlines()
    return {line for line in lines if line and not line.startswith("#")}
