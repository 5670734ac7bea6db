import pytest

from tests.support import required


class _NeedsDask(pytest.Module):
    def collect(self):
        required("distributed")
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return _NeedsDask.from_parent(parent, path=module_path)
