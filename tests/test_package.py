"""The package as a user gets it, and the direction of its imports."""

import ast
import graphlib
import os
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest

import gpusvm
from gpusvm.backends.cuda.sources import declarations
from tests.support import ROOT, blobs, python, required, write_libsvm

# A part may import only from those before it.
LAYERS = [
    "version",
    "old_names",
    "private_names",
    "thresholds",
    "runtime",
    "data",
    "backends",
    "model",
    "files",
    "solver",
    "training",
    "selection",
    "linear",
    "plots",
    "cluster",
    "estimators",
    "diagnostics",
    "distributed",
    "accelerate",
    "cli",
    "__main__",
]


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "gpusvm").rglob("*.py")
}


def imports_of(module):
    """The modules that a module imports anywhere, even inside a function or only for type checking."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (name.value for name in node.args if isinstance(name, ast.Constant))


def test_imports_point_one_way():
    for module in MODULES.keys() - {"gpusvm"}:
        layer = module.split(".")[1]
        for imported in imports_of(module):
            top, *rest = imported.split(".")
            assert imported != "gpusvm", f"{module} imports the package's root"
            assert top != "gpusvm" or LAYERS.index(rest[0]) <= LAYERS.index(layer), (module, imported)
            assert top not in ("cupy", "cupyx") or module.startswith("gpusvm.backends.cuda"), module
            assert top != "sklearn" or layer in ("private_names", "estimators", "diagnostics"), module


def test_other_libraries_private_names_stand_in_one_module():
    """Numba's are in `runtime`, where each has a fallback: see test_other_numbas.py."""
    trees = {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items()}
    del trees["gpusvm.private_names"]
    own = {"_replace", "_make", "_asdict", "_fields"}  # the public methods of a named tuple
    own |= {"_parameter_entries"}  # a hook for subclasses
    used = set()
    for module, tree in trees.items():
        names = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                own.add(ast.unparse(node).rpartition(".")[2])
            elif isinstance(node, ast.Attribute):
                names.add(node.attr)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
                names.add(str(getattr(node.args[1], "value", "")))
        names |= {part for name in imports_of(module) for part in name.split(".")}
        names |= {alias.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names}
        used |= {(module, name) for name in names if re.fullmatch(r"_[A-Za-z]\w*", name)}
    assert not {(module, name) for module, name in used if name not in own and ".runtime." not in module}


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    declared = {re.match(r"[\w-]+", requirement)[0] for group in groups for requirement in group}
    providers = {"sklearn": "scikit-learn", "distributed": "dask", "cupy": "cupy-cuda12x", "cupyx": "cupy-cuda12x"}
    imported = {name.split(".")[0] for module in MODULES for name in imports_of(module)}
    assert {providers.get(name, name) for name in imported - sys.stdlib_module_names - {"gpusvm"}} - declared == set()


def test_no_modules_import_each_other():
    graph = {module: set(imports_of(module)) & MODULES.keys() for module in MODULES}
    graphlib.TopologicalSorter(graph).prepare()  # its error names the modules of a cycle, however long


def test_help_imports_neither_numpy_nor_numba():
    code = (
        "import sys; from gpusvm.cli import COMMANDS, main; main(['--help']); "
        "[main([name, '--help']) for name in COMMANDS]; print({'numpy', 'numba'} & set(sys.modules))"
    )
    assert python(code).stdout.endswith("set()\n")


def test_a_small_train_and_predict_import_neither_scikit_learn_nor_lapack(tmp_path):
    write_libsvm(tmp_path / "data", *blobs(30))
    code = (
        "import os, sys; from gpusvm.cli import main; os.chdir(sys.argv[1]); print(main('train -q data m'.split()), "
        "main('predict -q data m out'.split()), {'sklearn', 'scipy.linalg'} & set(sys.modules))"
    )
    python(code, tmp_path)  # to compile, Numba imports LAPACK itself
    assert python(code, tmp_path).stdout == "0 0 set()\n"


def test_the_docs_list_the_public_surface():
    listed = (ROOT / "docs" / "python.md").read_text("utf-8")
    for name in gpusvm.__all__:
        member = getattr(gpusvm, name)
        assert f"`{name}" in listed
        for parameter in member().get_params() if name.endswith(("SVC", "SVR", "SVM")) else ():
            assert f"`{parameter}`" in listed, (name, parameter)


@pytest.mark.skipif(sys.platform == "win32", reason="uses /dev/null as a home that cannot be written")
def test_the_wheel_trains_outside_the_checkout_with_nowhere_to_write(tmp_path):
    required("hatchling")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = wheel.namelist()
        wheel.extractall(tmp_path / "site")
    assert {f"gpusvm/kernels/{path.name}" for path in (ROOT / "kernels").iterdir()} <= set(names)
    assert not [name for name in names if "emulator" in name or "test" in name.split("/")[0]]
    for folder in [path for path in (tmp_path / "site").rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()  # blocks the cache even for root, whom permissions do not stop
    write_libsvm(tmp_path / "data", *blobs(30))
    code = (
        "from gpusvm.backends.cuda import sources; from gpusvm.cli import main; "
        "print(sources.FOLDER, len(sources.declarations())); main(['train', 'data'])"
    )
    environment = {
        "PATH": os.defpath,
        "PYTHONPATH": str(tmp_path / "site"),
        "HOME": "/dev/null",
        "GPUSVM_BACKEND": "numpy",
    }
    ran = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (
        ran.stdout.startswith(f"{tmp_path / 'site' / 'gpusvm' / 'kernels'} {len(declarations())}\n")
        and "converged = yes" in ran.stdout
    ), ran.stderr
    assert ran.stderr.count("compiling") == ran.stderr.count("NUMBA_CACHE_DIR") == 1


def test_each_folder_says_its_idea_in_one_line():
    for path in (ROOT / "gpusvm").glob("*/**/__init__.py"):
        assert len(ast.get_docstring(ast.parse(path.read_text("utf-8"))).splitlines()) == 1, path
