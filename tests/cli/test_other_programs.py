"""Files as Spark, Dask, pandas, Weka, KEEL and NumPy write them. What a file states is believed."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp

import gpusvm
from gpusvm.files.archive import UnreadableFile
from gpusvm.files.dataset import Request
from gpusvm.files.tables.encoding import feature_names, respelt
from gpusvm.files.tables.hints import Hints
from gpusvm.files.training_data import read_training_set
from tests.support import required

X = np.random.default_rng(0).normal(size=(24, 2)).round(4)
Y = np.where(X[:, 0] > 0, "yes", "no")
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y})
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "json": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}

pytestmark = pytest.mark.usefixtures("run")  # for its folder


def read(path="data", **options):
    dataset = read_training_set(Request(path, **options), False, True, False)
    return dataset, feature_names(dataset.preprocessing["table"])


def assert_is_frame(**options):
    dataset, names = read(**options)
    assert names == ["a", "b"] and np.array_equal(dataset.X, X) and np.array_equal(dataset.y, Y)


def write_arff(attributes, rows, roles=""):
    head = "".join(f"@attribute {attribute}\n" for attribute in attributes)
    Path("data").write_text(f"@relation r\n{head}{roles}@data\n" + "\n".join(rows))


@pytest.mark.parametrize("kind", WRITERS)
def test_only_a_null_is_missing_and_digits_in_text_are_categories(kind):
    frame = FRAME.assign(region=["NA", "NA", "null", None] * 6, zip=["02139", "10001"] * 12, z=["NA", "?"] * 12)
    WRITERS[kind](frame, "data")
    dataset, names = read(missing="drop", ignore=["y"])
    assert names == ["a", "b", "region=NA", "region=null", "zip=02139", "zip=10001"]
    assert dataset.y.tolist() == ["NA", "?", "NA"] * 6
    assert read(missing="drop", ignore=["y"], hints=Hints(number=["zip"]))[0].X[:2, -1].tolist() == [2139, 10001]


def test_json_may_quote_its_numbers():
    WRITERS["json"](FRAME.astype({"a": str}), "data")
    assert_is_frame()


def test_a_models_category_called_na_is_one_in_every_format(run):
    frame = pd.DataFrame({"region": ["NA", "EU"] * 12, "y": ["null", "other"] * 12})
    frame.to_parquet("data")
    frame.to_csv("text", index=False)
    run("train data model")
    assert "100%" in run("predict text model out").out
    assert Path("out").read_text().split() == gpusvm.load("model").predict(frame[["region"]]).tolist() == list(frame.y)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_categoricals_of_integers_and_bytes(kind):
    frame = pd.DataFrame({"shop": pd.Categorical([0, 100, None] * 8), "city": ["Köln".encode(), b"Rome"] * 12})
    WRITERS[kind](frame.assign(y=[label.encode() for label in Y]), "data")
    dataset, names = read(missing="drop")
    assert names == ["shop=0", "shop=100", "city=Köln", "city=Rome"]
    assert len(dataset.y) == 16 and set(dataset.y) == {"no", "yes"}


def test_a_model_that_learnt_the_spelling_of_bytes_still_knows_them():
    with pytest.warns(UserWarning, match="taken for"):
        assert respelt(["yes"], ["b'no'", "b'yes'"], "y") == ["b'yes'"]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_list_of_booleans_is_a_vector(kind):
    WRITERS[kind](pd.DataFrame({"bits": (X > 0).tolist(), "y": Y}), "data")
    assert np.array_equal(read()[0].X, X > 0)


@pytest.mark.parametrize("kind", [*WRITERS, "csv", "csv.gz"])
def test_a_folder_of_parts_is_one_table_in_order(kind, run):
    Path("data").mkdir()
    for name in ("_SUCCESS", ".part.0.crc"):
        Path("data", name).write_text("\0")
    for k in range(12):
        WRITERS.get(kind, pd.DataFrame.to_csv)(FRAME[2 * k : 2 * k + 2], f"data/part.{k}.{kind}")
    assert_is_frame()
    run("train data/")
    run("predict data data.model out")


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_large_parts_with_headers_and_an_index(end):
    Path("data").mkdir()
    for k, copies in enumerate([300, 0, 0, 300]):
        FRAME.iloc[np.tile(np.arange(24), copies)].to_csv(f"data/{k}.part", lineterminator=end)
    dataset, names = read()
    assert names == ["a", "b"] and np.array_equal(dataset.X, np.tile(X, (600, 1)))
    assert dataset.lines[-1] == 600 * 24 + 4


def test_a_folder_of_libsvm_text(run):
    Path("data").mkdir()
    Path("data/part-00000").write_bytes(b"1 1:2")
    Path("data/part-00001").write_bytes(b"")
    Path("data/part-00002").write_bytes(gzip.compress(b"-1 2:3\n"))
    assert json.loads(run("info --json data").out)["classes"] == {"-1": 1, "1": 1}


def test_the_names_of_partitions_are_cells():
    FRAME.assign(city=["New York", "a/b", None] * 8)[["city", *FRAME]].to_parquet("data", partition_cols=["city"])
    dataset, names = read(missing="drop")
    assert names == ["city=New York", "city=a/b", "a", "b"]
    assert np.array_equal(dataset.X[:, 2:], np.r_[X[::3], X[1::3]])


PARTITION_WRITERS = WRITERS | {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False, lineterminator="\r\n"),
    "headless": lambda frame, path: frame.to_csv(path, index=False, header=False),
}


@pytest.mark.parametrize("kind", PARTITION_WRITERS)
@pytest.mark.parametrize("copies", [1, 400])
def test_partitions_that_the_parts_do_not_know_come_first(kind, copies, run):
    years = np.repeat([2023, 2024, 2025], [5, 8, 11])
    for year in np.unique(years):
        Path(f"data/year={year}").mkdir(parents=True)
        part = FRAME.iloc[np.flatnonzero(years == year).repeat(copies)].reset_index(drop=True)
        PARTITION_WRITERS[kind](part, f"data/year={year}/part-0.{kind}")
    dataset, names = read()
    assert names == (["1", "2", "3"] if kind == "headless" else ["year", "a", "b"])
    assert np.array_equal(dataset.X, np.c_[years, X].repeat(copies, axis=0))
    assert np.array_equal(dataset.y, Y.repeat(copies))
    assert any("folders' names" in note for note in dataset.notes)


def test_libsvm_text_has_no_column_for_a_partition(run):
    Path("data/k=1").mkdir(parents=True)
    Path("data/k=1/part-0").write_text("1 1:2\n-1 1:3\n")
    run("train data", fails="no column")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([r'"say \"hi\", ok"', r'"5\""', r'"a\\b, c"', "end\\"], ['say "hi", ok', '5"', r"a\b, c", "end\\"]),
        (["'a, b'", r"'it\'s'", r"'5\" or 6\%'", "plain"], ["a, b", "it's", '5" or 6%', "plain"]),
        (["'no checking'", "plain"], ["no checking", "plain"]),
        ([r'"C:\data\"', '"say ""hi"""', r'"\\host"'], ["C:\\data\\", 'say "hi"', r"\\host"]),
        (["'tis", "dogs' day", "'so'", "\"['a','b']\""], ["'tis", "dogs' day", "'so'", "['a','b']"]),
    ],
    ids=["Spark", "Weka", "Weka without commas", "paths", "apostrophes"],
)
@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize("plain_rows", [0, 50_000])
def test_quotes_inside_cells(cells, expected, delimiter, plain_rows):
    labels = ["first"] * plain_rows + cells * 8
    rows = [f"{k % 7}.5{delimiter}{label}{delimiter}{k % 3}.25\n" for k, label in enumerate(labels)]
    Path("data").write_text(delimiter.join("ayb") + "\n" + "".join(rows))
    dataset, names = read(labels=["y"])
    assert names == ["a", "b"] and dataset.y.tolist() == ["first"] * plain_rows + expected * 8


def test_a_model_that_kept_wekas_quotes_still_reads_its_file(run):
    frame = pd.DataFrame({"'the plan'": ["'all paid'", "none"] * 12, "y": ["good", "bad"] * 12})
    frame.to_parquet("data")
    frame.to_csv("text", index=False)
    run("train data model")
    assert "100%" in run("predict text model out").out


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["train.csv", "test.csv"], "numbered parts"),
        (["part-0.csv", "_delta_log/0.json"], "Delta table"),
    ],
)
def test_other_folders_are_refused(names, message, run):
    for name in names:
        Path("data", name).parent.mkdir(parents=True, exist_ok=True)
        FRAME.to_csv(Path("data", name))
    run("train data", fails=message)


@pytest.mark.parametrize("kind", ["parquet", "json"])
@pytest.mark.parametrize("most_dense", [0, 1000])
@pytest.mark.parametrize("order", [list, sorted])
def test_spark_vectors(kind, most_dense, order, monkeypatch):
    monkeypatch.setattr("gpusvm.files.formats.typed._MOST_DENSE_CELLS", most_dense)
    vectors = [{"type": 0, "size": 20, "indices": [k], "values": [k + 0.5]} for k in range(20)]
    vectors += [{"type": 0, "size": 20, "indices": [], "values": []}, {"type": 1, "values": [2.0] * 20}, None]
    vectors = [vector and dict(order(vector.items())) for vector in vectors]
    records = [{"y": k % 2, "features": vector} for k, vector in enumerate(vectors)]
    if kind == "parquet":
        pq.write_table(pa.Table.from_pylist(records), "data")
    else:
        Path("data").write_text("\n".join(map(json.dumps, records)))
    found = read(missing="drop")[0].X
    assert sp.issparse(found) == (most_dense == 0)
    assert np.array_equal(sp.csr_matrix(found).toarray(), np.r_[np.diag(np.arange(20) + 0.5), [[0] * 20, [2] * 20]])


def test_a_key_that_the_first_record_lacks_is_not_the_label():
    Path("data").write_text('{"b":1,"y":0}\n{"a":1,"b":2,"y":1}\n')
    assert read(missing="mean")[1] == ["a", "b"]


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";", ", "])
@pytest.mark.parametrize(("title", "footer"), [("", ""), ("A survey\n", "end"), ("", "the end"), ("", "a,b,c")])
@pytest.mark.parametrize("copies", [1, 150])
def test_the_header_of_savetxt(delimiter, title, footer, copies):
    rows = np.tile(np.c_[Y == "yes", X], (copies, 1))
    np.savetxt("data", rows, delimiter=delimiter, header=title + delimiter.join("yab"), footer=footer)
    dataset, names = read(labels=["y"])
    assert names == ["a", "b"] and dataset.preprocessing["table"]["label"] == "y"
    assert np.array_equal(np.c_[dataset.y, dataset.X], rows)


def test_savetxt_with_commas_in_the_header_alone():
    np.savetxt("data", np.c_[Y == "yes", X], header="y,a,b")
    assert read(labels=["y"])[1] == ["a", "b"]


def test_a_category_may_begin_with_a_number_sign():
    FRAME.assign(rank=["# 1", "# 2"] * 12)[["rank", *FRAME]].to_csv("data", index=False)
    dataset, names = read()
    assert names == ["rank=# 1", "rank=# 2", "a", "b"] and len(dataset.y) == len(Y)


def test_a_name_may_begin_with_a_number_sign():
    FRAME.rename(columns={"a": "# of rooms"}).to_csv("data", index=False)
    assert read()[1] == ["# of rooms", "b"]


def test_arff_categories_are_the_declared_ones():
    rows = ["NA,1", "'?',2", r"'a\tb',U", "atb,1", "?,1"]
    write_arff([r"c {NA,'?','a\tb',atb} {0.5}", "y {1,2,U}"], rows)
    dataset, names = read(missing="drop")
    assert names == ["c=?", "c=NA", "c=a b", "c=atb"] and dataset.y.tolist() == ["1", "2", "U", "1"]


@pytest.mark.parametrize(
    ("classes", "expected"), [("-1,+1", [-1, 1]), ("1,1.0", ["1", "1.0"]), ("0.5,1.5", ["0.5", "1.5"])]
)
def test_declared_classes_are_numbers_only_if_nothing_is_lost(classes, expected):
    write_arff(["a real", f"y {{{classes}}}"], [f"{k},{label}" for k, label in enumerate(classes.split(","))])
    assert read()[0].y.tolist() == expected


def test_keel_names_its_inputs_and_outputs():
    attributes = ["y{yes, no}", "a real [-9.0, 9.0]", "spare integer[0,1]", "b real[-9.0,9.0]"]
    rows = [f"{y}, {a}, 1, {b}" for a, b, y in FRAME.values]
    write_arff(attributes, [*rows, "yes, <null>, 1, 2"], "@inputs a, b\n@output y\n")
    assert_is_frame(missing="drop")
    write_arff(attributes, rows, "@inputs a, b\n@outputs y, spare\n")
    assert list(read()[0].targets) == ["y", "spare"]


def test_all_unusable_columns_are_named_at_once():
    table = {
        "note": [None] * 3,
        "spare": [np.nan] * 3,
        "far": [1, np.inf, 2],
        "ragged": [[1], [1, 2], [1]],
        "map": pa.array([[("k", 1)]] * 3, pa.map_(pa.string(), pa.int8())),
    }
    pq.write_table(pa.table(table | {"a": [0.5, 1, 2], "y": [0, 1, 0]}), "data")
    with pytest.raises(UnreadableFile) as error:
        read()
    assert all(repr(name) in str(error.value) for name in table)
    assert read(ignore=list(table))[1] == ["a"]


def test_typos_in_several_columns_are_named_at_once(run):
    Path("data").write_text("a,note,b,y\n1,,2,x\n2..,,3,y\n3,,4..,x\n4,,5,y\n")
    error = run("train data", fails="line 3, column 'a'").err
    assert "line 4, column 'b'" in error and "'note'" in error


def test_a_sheet_that_is_a_chart(run):
    book = required("openpyxl").Workbook()
    book.create_chartsheet("Plot").add_chart(required("openpyxl.chart").BarChart())
    book.save("data.xlsx")
    run("train --sheet Plot data.xlsx", fails="'Plot' is a chart")
