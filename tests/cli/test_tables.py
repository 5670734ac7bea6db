"""Tables as people have them."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import svm

import gpusvm
from tests.support import blobs, required

X, CODES = blobs(60, 2, 3, spread=0.4)
HEADER = ["länge", "mass (g)", "site", "kind"]
ROWS = [
    [f"{a:.2f}", f"{4000 + 500 * b:.1f}", ["north", "south, far"][k % 2], ["Adélie", "Gentoo", "King"][code]]
    for k, ((a, b), code) in enumerate(zip(X, CODES, strict=True))
]


def text_of(rows, gap=",", end="\n", cell=lambda text: text):
    return "".join(gap.join(f'"{cell(c)}"' if gap in cell(c) else cell(c) for c in row) + end for row in rows)


def decimal_comma(text):
    return f"{float(text):,}".translate({44: ".", 46: ","}) if text[-1].isdigit() else text


CLEAN = text_of([HEADER, *ROWS])
VARIANTS = {
    "bom and crlf": text_of([HEADER, *ROWS], end="\r\n").encode("utf-8-sig"),
    "old mac": text_of([HEADER, *ROWS], end="\r").encode(),
    "utf-16 tabs": text_of([HEADER, *ROWS], "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("é", "e\u0301").encode(),
    "german excel": text_of([HEADER, *ROWS], ";", cell=decimal_comma).encode(),
    "sep line": ("sep=|\n" + text_of([HEADER, *ROWS], "|")).encode(),
    "spaces": text_of([HEADER, *ROWS], " ").encode(),
    "padded": text_of([HEADER, *ROWS], cell=lambda text: f" {text}\xa0").encode(),
    "title and gaps": ("Survey of 2024,,,\n\n" + CLEAN.replace("\n", "\n,,,\n", 3) + "\n\n").encode(),
    "trailing commas": CLEAN.replace("\n", ",,\n").encode(),
    "row names": text_of([["", *HEADER], *([str(k), *row] for k, row in enumerate(ROWS))]).encode(),
    "joined files": text_of([HEADER, *ROWS[:9], HEADER, *ROWS[9:]]).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def trained(run, content, flags="--scale"):
    Path("table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    ran = run(f"train {flags} table.csv model")
    return Path("model").read_bytes(), ran.err


def test_a_table_gives_scikit_learns_model_and_says_what_it_took(run):
    assert "the label is column 'kind' (the last" in trained(run, CLEAN, "--scale -e 1e-7")[1]
    frame = pd.read_csv("table.csv")
    numbers = frame.iloc[:, :2].to_numpy()
    features = np.c_[(numbers - numbers.mean(axis=0)) / numbers.std(axis=0), pd.get_dummies(frame["site"])]
    expected = svm.SVC(gamma="auto", tol=1e-7).fit(features, frame["kind"])
    np.testing.assert_allclose(
        gpusvm.load("model").decision_function(frame.iloc[:, ::-1]), expected.decision_function(features), atol=1e-5
    )
    run("predict table.csv model out")
    assert Path("out").read_text("utf-8").splitlines() == expected.predict(features).tolist()
    gpusvm.save(gpusvm.load("model"), "again")
    assert (gpusvm.load("again").predict(frame) == expected.predict(features)).all()


@pytest.mark.parametrize("variant", VARIANTS)
def test_as_it_was_saved_it_gives_the_same_model(run, variant):
    assert trained(run, VARIANTS[variant])[0] == trained(run, CLEAN)[0]


def test_a_workbook_gives_the_same_model(run):
    book = required("openpyxl").Workbook()
    for row in (["Survey"], [], HEADER, *([float(a), float(b), *rest] for a, b, *rest in ROWS)):
        book.active.append(row)
    book.save("book.xlsx")
    assert trained(run, Path("book.xlsx").read_bytes())[0] == trained(run, CLEAN)[0]
    Path("cut.xlsx").write_bytes(Path("book.xlsx").read_bytes()[:2000])
    run("train cut.xlsx", fails="cut.xlsx is damaged")


def test_no_header_and_npz(run):
    np.savez("data.npz", X=X, y=CODES)
    np.savetxt("data.txt", np.c_[X, CODES])
    assert "with no header" in run("train data.txt text").err
    run("train data.npz arrays")
    for data in ("data.npz", "data.txt"):
        for model in ("text", "arrays"):
            run(f"predict {data} {model} out")
            assert (np.loadtxt("out") == svm.SVC(gamma="auto").fit(X, CODES).predict(X)).all()


def with_cell(row, column, text):
    rows = [list(line) for line in ROWS]
    rows[row][column] = text
    return text_of([HEADER, *rows])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell(5, 1, "4O12"), "line 7, column 'mass (g)': '4O12' is not a number"),
        (with_cell(5, 0, "inf"), "line 7, column 'länge': 'inf' is not a number"),
        (with_cell(5, 0, "1,5"), "line 7, column 'länge': '1,5' does not go with the decimal mark"),
        (with_cell(0, 0, ""), "line 2, column 'länge': the cell is missing: use --missing drop or --missing mean"),
        (with_cell(9, 3, "NA"), "line 11, column 'kind': the cell is missing"),
        (CLEAN + "1,2\n", "line 62: 2 cells, where the table has 4 columns"),
        (CLEAN.replace("north", '"north', 1), "line 2: "),
        ("a,a,y\n1,2,0\n2,3,1\n", "2 columns are named 'a'"),
        ('a,y\n"1,234",0\n"2,345",1\n', "'1,234' may be 1234 or 1.234"),
        ("1.5x,2,0\n1.1,3,1\n1.2,4,0\n", "say which with --header"),
        ("имя,вес\nкот,1\n".encode("cp1251"), "--encoding"),
        (CLEAN.encode().replace(b"north", b"n\xf6rth", 1), "line 2: the text is UTF-8 but for a stray byte"),
        ("a,b,y\n", "has a header but no rows"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_wrong_or_ambiguous_is_named(run, content, message):
    Path("table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    run("train table.csv", fails=message)


def test_missing_cells_and_columns_by_name(run):
    trained(run, with_cell(3, 0, "NA"), "--scale --missing drop")
    run("predict table.csv model whole")
    Path("new.csv").write_text(
        text_of(
            [
                ["SITE", "note", "Mass (g)", "Länge"],
                *([c, "x", b, a if k != 3 else ""] for k, (a, b, c, _) in enumerate(ROWS)),
            ]
        ),
        "utf-8",
    )
    assert "Accuracy" not in run("predict new.csv model out").out
    lines = Path("out").read_text("utf-8").split("\n")[:-1]
    assert (
        Path("out").read_bytes() == Path("whole").read_bytes()
        and [k for k, line in enumerate(lines) if not line] == [3]
        and len(lines) == 60
    )
    run("predict --missing mean new.csv model out")
    assert all(Path("out").read_text("utf-8").splitlines())
    Path("new.csv").write_text("site,länge\nnorth,1\n", "utf-8")
    run("predict new.csv model out", fails="lacks columns that the model needs: 'mass (g)'")


def test_the_mean_fills_in(run):
    trained(run, "a,y\n1,0\n,0\n2,1\n6,1\n", "--missing mean")
    assert sorted(gpusvm.load("model")[-1].support_vectors_.ravel()) == [1, 2, 3, 6]


def test_warnings_for_ids_and_wild_ranges(run):
    said = trained(run, text_of([["id", *HEADER], *([f"p{k}", *row] for k, row in enumerate(ROWS))]), "")[1]
    assert "'id' has 60 different texts" in said and "feature mass (g) spans" in said and "--scale" in said
    assert "both 'North' and 'north'" in trained(run, with_cell(0, 2, "North"))[1]
    trained(run, text_of([["id", *HEADER], *([f"p{k}", *row] for k, row in enumerate(ROWS))]))
    assert "warning" not in run("train --ignore id --scale table.csv").err
    assert (
        json.loads(run("train --label kind --ignore id --scale -v 5 --json table.csv").out)["accuracy"] > 2 / 3
    )  # twice chance


def test_labels_never_become_formulas(run):
    trained(run, 'x,y\n0,=1+1\n0.1,=1+1\n5,"@a,b"\n5.1,"@a,b"\n', "-b 1")
    run("predict table.csv model out.csv")
    assert Path("out.csv").read_text() == "'=1+1\n'=1+1\n\"'@a,b\"\n\"'@a,b\"\n"
    run("predict -b 1 table.csv model out.csv")
    assert Path("out.csv").read_text().startswith("labels,'=1+1,\"'@a,b\"\n")


def schema_of(run, content, flags=""):
    Path("table.csv").write_text(content, "utf-8")
    return json.loads(run(f"info --json {flags} table.csv").out)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("400,410,420,kind", "0.{k},0.{j},1.{k},{c}"),
        ("0,1,2,3,4", "0.{k},0.{j},1.{k},2.{j},{n}.0"),
        ("size,smoker,kind", "s{j},{s},{c}"),
        ("a,genre,b,kind", "{j},Action|{s},{j},{c}"),
        ("2019,2020,kind", "{j}.5,{k}.5,{c}"),
    ],
)
def test_headers_that_look_like_data_and_cells_that_look_like_rows(run, header, row):
    cells = [
        {"k": k, "j": k % 7, "c": "xy"[k < 20], "n": int(k < 20), "s": ["smoker", "not"][k % 2]} for k in range(40)
    ]
    rows = [row.format(**own) for own in cells]
    for lines in ([header, *rows], rows):
        facts = schema_of(run, "\n".join(lines))
        assert facts["rows"] == 40 and len(facts["classes"]) == 2 and facts["delimiter"] == ","


@pytest.mark.parametrize(
    ("cell", "mean"), [("{}50 g", 3450), ("3,{},000", 334000), ("USD {}", 34), ("({})", -34), ("{}°C", 34)]
)
def test_numbers_in_disguise(run, cell, mean):
    text = "mass,kind\n" + "".join(f'"{cell.format(30 + k)}",{"xy"[k < 4]}\n' for k in range(9))
    assert schema_of(run, text)["columns"]["mass"].endswith(f"mean {mean}")
    run("train --scale -c 100 table.csv model")
    assert "(9/9)" in run("predict table.csv model out").out


def test_units_do_not_mix(run):
    rows = "mass,kind\n" + "".join(f"{k}00 g,{'xy'[k < 9]}\n" for k in range(1, 20))
    trained(run, rows)
    Path("table.csv").write_text(rows + "2 kg,x\n")
    run("predict table.csv model out", fails="line 21, column 'mass': '2 kg'")
    run("train table.csv", fails="line 21, column 'mass': '2 kg' is not in 'g'")


@pytest.mark.parametrize("name", ["id", "Unnamed: 0", "PassengerId", "customer_id", "index"])
def test_an_id_is_no_feature_unless_asked_for(run, name):
    text = text_of([[name, *HEADER], *([str(7 * k), *row] for k, row in enumerate(ROWS))])
    assert schema_of(run, text)["columns"][name] == "left out"
    assert schema_of(run, text, "--row-names no")["columns"][name].startswith("numeric")


def test_the_model_settles_a_decimal_mark_and_a_lone_doubt_is_asked(run):
    trained(run, "mass,kind\n" + "".join(f"{3000 + 50 * k},{'xy'[k < 20]}\n" for k in range(40)))
    Path("new.csv").write_text("mass,kind\n3.050,y\n4.900,x\n")
    assert "(2/2)" in run("predict new.csv model out").out
    Path("new.csv").write_text("mass,kind\n3.050,y\n950,x\n")
    run("train new.csv", fails="'3.050' may be 3.05 or 3050")


@pytest.mark.parametrize("flags", ["", "--missing drop"])
@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
@pytest.mark.parametrize("write", ["to_csv", "to_excel", "to_parquet"])
def test_an_empty_row_gets_an_empty_line(run, write, columns, flags):
    frame = pd.DataFrame({"a": np.arange(40) + 0.5, "b": np.arange(40) % 7})[columns]
    trained(run, frame.assign(kind=["y"] * 20 + ["x"] * 20).to_csv(index=False), f"--scale {flags}")
    if write == "to_excel":
        required("openpyxl")
    getattr(frame.reindex([1, 99, 39, 2]), write)("new.xlsx", index=False)
    run("predict new.xlsx model out")
    assert Path("out").read_text() == "y\n\nx\ny\n"


def test_labels_keep_their_spelling_and_strange_ones_are_named(run):
    trained(run, "a,code\n1.5,007\n2,007\n8,12\n9,12\n")
    run("predict table.csv model out")
    assert Path("out").read_text().split() == ["007", "007", "12", "12"]
    trained(run, "a,income\n1.5,low\n2,low\n8,high\n9,high\n")
    Path("new.csv").write_text("a,income\n1,Low.\n9,high\n5,middle\n")
    ran = run("predict new.csv model out")
    assert "(2/3)" in ran.out and "'Low.', which is taken for the model's 'low'" in ran.err and "'middle'" in ran.err


def test_a_model_from_python_finds_its_columns_by_name(run):
    frame = pd.DataFrame(X * [1, 3], columns=["a", "b"])
    gpusvm.save(model := gpusvm.SVC().fit(frame, CODES), "model")
    frame.assign(y=CODES)[["y", "b", "a"]].to_csv("new.csv", index=False)
    assert "Accuracy" in run("predict new.csv model out").out and (np.loadtxt("out") == model.predict(frame)).all()
