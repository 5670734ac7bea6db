"""Random tables in random dialects give the clean result, or an error that names the flag which then gives it."""

import csv
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gpusvm.files.archive import UnreadableFile
from gpusvm.files.dataset import Request
from gpusvm.files.tables import delimited, scanning
from gpusvm.files.tables.hints import Hints
from gpusvm.files.training_data import read_training_set
from tests.support import dense, required

WORDS = [
    ["north", "south", "east"], ["Action|Comedy", "Action|Drama"], ["a;b", "c;d", "e;f"], ["Smith, J", "Lee, K"],
    ["New York", "São Paulo", "Köln"], ['5" disk', '3" disk'], ["1st", "2nd", "3rd"], ["yes", "no"],
]  # fmt: skip


@pytest.fixture(params=["cell by cell", "scanned"])
def tier(request, monkeypatch):
    monkeypatch.setattr(delimited, "SCANNED_FROM", 0 if request.param == "scanned" else 1 << 60)
    monkeypatch.setattr(scanning, "CHUNK_BYTES", 700)


def read(path, **hints):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return read_training_set(Request(path, hints=Hints(**hints)), False, True, False)


def random_frame(rng):
    n, columns = int(rng.integers(25, 90)), {}
    for k in range(rng.integers(1, 6)):
        kind = rng.integers(4)
        values = rng.normal(rng.choice([0, 5]), 1, n) * rng.choice([0.1, 1, 30, 2000])
        columns[f"c{k} (x)" if k % 2 else f"col{k}"] = (
            rng.choice(WORDS[rng.integers(len(WORDS))], n) if kind == 0 else values.round().astype(int) if kind == 1
            else values.round(rng.choice([1, 2, 3, 9]))
        )  # fmt: skip
    return pd.DataFrame(columns | {"kind": rng.choice([["cat", "dog"], [0, 1], [-1, 1]][rng.integers(3)], n)})


def write(path, frame, rng):
    """Returns the flags that say how."""
    writer, delimiter, decimal = (
        rng.choice(["csv", "pandas", "openpyxl"]),
        rng.choice(list(",;\t| ")),
        rng.choice(list("..,")),
    )
    header, index, title = rng.random() < 0.8, rng.random() < 0.3, rng.random() < 0.2
    rows = (
        [["Survey of 2024"], []] * (title and header)
        + [list(frame.columns)] * header
        + frame.astype(object).values.tolist()
    )
    encoding, end = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), rng.choice(["\n", "\r\n"])
    if writer == "openpyxl":
        book = required("openpyxl").Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
        return {"header": header}
    with open(path, "w", encoding=encoding, newline="") as file:
        if writer == "pandas":
            frame.to_csv(
                file,
                sep=delimiter,
                decimal=decimal,
                header=header,
                index=index and header and delimiter != " ",
                lineterminator=end,
            )
        else:

            def spelt(cell, grouping=rng.choice(["", ","])):  # noqa: B008
                return (
                    cell
                    if isinstance(cell, str)
                    else format(cell, grouping).translate({44: ".", 46: ","} if decimal == "," else {})
                )

            quoting = [csv.QUOTE_MINIMAL, csv.QUOTE_ALL][rng.integers(2)]
            csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=end).writerows(
                map(spelt, row) for row in rows
            )
    return {"header": header, "delimiter": str(delimiter), "decimal": str(decimal)}


@pytest.mark.parametrize("block", range(4))
def test_random_tables_in_random_dialects(tier, block, tmp_path):
    asked = 0
    for seed in range(60 * block, 60 * block + 60):
        rng = np.random.default_rng(seed)
        frame, hints = random_frame(rng), {}
        truth = write(tmp_path / "table", frame, rng)
        while True:
            try:
                found = read(tmp_path / "table", **hints)
                break
            except UnreadableFile as error:
                flag = re.search(r"say which with --(\w+)", str(error))
                assert flag and flag[1] not in hints, (seed, error)
                hints[flag[1]], asked = truth[flag[1]], asked + 1
        parts = [own if own.dtype.kind in "if" else pd.get_dummies(own) for _, own in frame.iloc[:, :-1].items()]
        expected = pd.concat(parts, axis=1).to_numpy(float)
        assert np.array_equal(dense(found.X), expected) and found.y.tolist() == frame["kind"].tolist(), seed
    assert asked <= 6


def test_the_scanner_rounds_correctly_and_takes_missing_cells(tier, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4)) * 10.0 ** rng.integers(-90, 90, (300, 4))
    for pattern in ("%.18e", "%r", "%.25g"):
        lines = [",".join([*(pattern % value for value in row), "xy"[k % 2]]) for k, row in enumerate(X.tolist())]
        (tmp_path / "t").write_text("\n".join([*lines, "1,NA,?,,x", ",,,,"]))
        request = Request(tmp_path / "t", missing="drop")
        assert np.array_equal(read_training_set(request, False, True, False).X, X)
        with pytest.raises(UnreadableFile, match="line 301, column 2: the cell is missing"):
            read_training_set(replace(request, missing=None), False, True, False)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,4O,x", "line 402, column 'b': '4O' is not"),
        ("1,2", "line 402: 2 cells"),
        ("1,1e999,x", "line 402, column 'b'"),
    ],
)
def test_a_surprise_at_the_end_is_named(tier, last, message, tmp_path):
    (tmp_path / "t").write_text("a,b,y\n" + "1.5,2,x\n3,4,y\n" * 200 + last)
    with pytest.raises(UnreadableFile, match=message):
        read(tmp_path / "t")


def test_late_evidence_decides_the_decimal_mark(tier, tmp_path):
    (tmp_path / "t").write_text("mass,bill,y\n" + "3.750,39,x\n4.200,40,y\n" * 200 + '3.100,"39,1",x\n')
    assert read(tmp_path / "t").X[[0, -1]].tolist() == [[3750, 39], [3100, 39.1]]
