"""Delimited text gives the same table however it was saved, or an error that says where."""

import gzip
import itertools
import random

import numpy as np
import pytest

from unrolled import InputError
from unrolled.io import Layout, read_matrix, read_table

VALUES = np.array([[0.5, -1.25, 3e-9], [-4.0, 0.0, 1234.5], [7.75, 8.0, -0.125], [2.5, 6.5, 1.0]])
ROWS, COLUMNS = ("Äa", "b 1", "12", "d"), ("liver", "grey matter", "lung")


def spell(delimiter=",", header=True, index=True, number=repr, end="\n"):
    def label(text):
        return f'"{text}"' if delimiter.isspace() and delimiter != "\t" else text

    rows = [[label("gene")] * index + [label(name) for name in COLUMNS]] * header
    rows += [
        [label(name)] * index + list(map(number, row))
        for name, row in zip(ROWS, VALUES.tolist(), strict=True)
    ]
    return "".join(delimiter.join(row) + end for row in rows)


def comma(value):
    return repr(value).replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


SAVED_AS = {
    "plain": str.encode,
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "title": lambda text: "Mixtures of run 3 (as measured in March 2020)\n\n" + text,
    "comments": lambda text: "# 4 3\n% made by a script that nobody has seen since\n" + text + "# end\n",
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "no last newline": str.rstrip,
    "unicode minus": lambda text: text.replace("-", "\u2212"),
    "gzip": lambda text: gzip.compress(text.encode()),
}
SPELLINGS = {
    "commas": {},
    "tabs": {"delimiter": "\t"},
    "semicolons": {"delimiter": ";"},
    "spaces": {"delimiter": "   "},
    "padded": {"delimiter": " , "},
    "trailing separator": {"end": ",\n"},
    "rows of separators": {"end": "\n,,,\n"},
    "quoted": {"number": lambda value: f'"{value}"'},
    "quoted decimal commas": {"number": lambda value: f'"{comma(value)}"'},
    **{f"decimal commas, {mark!r}": {"delimiter": mark, "number": comma} for mark in ";\t "},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_every_form_gives_the_clean_table(save, spelling, saved_as):
    for header, index in itertools.product((True, False), repeat=2):
        table = read_table(save(SAVED_AS[saved_as](spell(header=header, index=index, **SPELLINGS[spelling]))))
        np.testing.assert_array_equal(table.values, VALUES)
        assert table.column_labels == (COLUMNS if header else None)
        assert table.row_labels == (ROWS if index else None)


@pytest.mark.parametrize(
    ("text", "values", "rows", "columns"),
    [
        (",0,1\n0,5.5,6\n1,7,8\n", [[5.5, 6], [7, 8]], ("0", "1"), ("0", "1")),  # pandas
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', [[5, 6], [7, 8]], ("1", "2"), ("a", "b")),  # R
        ("a\tb\ng\t5\t6\nh\t7\t8\n", [[5, 6], [7, 8]], ("g", "h"), ("a", "b")),
        ("nm,1,2\n400,5,6\n410,7,8\n", [[5, 6], [7, 8]], ("400", "410"), ("1", "2")),
        ("exposure,10\nname,a,b\ng,5,6\nh,7,8\n", [[5, 6], [7, 8]], ("g", "h"), ("a", "b")),
        ("Title,,\na,b,c\nmg,mg,mg\n5,6,7\n", [[5, 6, 7]], None, ("a", "b", "c")),
        (",,a,b\n,,5,6\n,,7,8\n", [[5, 6], [7, 8]], None, ("a", "b")),
        ("#1,5,6\n#2,7,8\n", [[5, 6], [7, 8]], ("#1", "#2"), None),
        ("1_1,5,6\n1_2,7,8\n", [[5, 6], [7, 8]], ("1_1", "1_2"), None),
        ("Sample 1\t5\t6\nSample 2\t7\t8\n", [[5, 6], [7, 8]], ("Sample 1", "Sample 2"), None),
        ("y\n1.5\nnan\n", [[1.5], [np.nan]], None, ("y",)),
        ("1,05\n-0,5\n3\n", [[1.05], [-0.5], [3]], None, None),
        ("1,5\n3,4\n", [[1, 5], [3, 4]], None, None),
        ("1.234,5;2\n3;1.000\n", [[1234.5, 2], [3, 1000]], None, None),
        ('"1,234.5",2\n3,"1,000"\n', [[1234.5, 2], [3, 1000]], None, None),
        ("1\u00a0234,5;2\n", [[1234.5, 2]], None, None),
        ("1,2,ok\n3,4,ok\n", [[1, 2], [3, 4]], None, None),
        ("Title\ny\n0.5\n7\n", [[0.5], [7]], None, ("y",)),
        ("My data of 2020\nP 3.5\nQ 4\n", [[3.5], [4]], ("P", "Q"), None),
        (",time,dose\n0,5.3,7\n1,3.1,4\n", [[5.3, 7], [3.1, 4]], ("0", "1"), ("time", "dose")),
        (",400,420,440\ns,1.5,2,7\n", [[1.5, 2, 7]], ("s",), ("400", "420", "440")),
        ("3 11\n400 0.5 1\n420 0.25 7\n", [[0.5, 1], [0.25, 7]], ("400", "420"), ("3", "11")),
        ("g\t1.5\ta thing, 2\nh\t2.5\ta thing, 2\n", [[1.5], [2.5]], ("g", "h"), None),
        ("#1.2\n2\t2\ngene\t3\t11\ng\t5\t6\nh\t7\t8\n", [[5, 6], [7, 8]], ("g", "h"), ("3", "11")),
        (
            "gene,a,b,\nT cells,,,\ng,5,6,1\nh,7,8,9\n",
            [[5, 6, 1], [7, 8, 9]],
            ("g", "h"),
            ("a", "b", "column 4"),
        ),
        ("y,nm,\n.5,400,0\n.2,410,1\n.7,420,2\n", [[0.5], [0.2], [0.7]], ("400", "410", "420"), ("y",)),
        ("TRUE,FALSE\nFALSE,TRUE\n", [[1, 0], [0, 1]], None, None),
        ("1.5D+01 2.0D-01\n", [[15, 0.2]], None, None),
    ],
)
def test_tables_from_other_programs(save, text, values, rows, columns):
    table = read_table(save(text))
    np.testing.assert_array_equal(table.values, values)
    assert (table.row_labels, table.column_labels) == (rows, columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1,,3\n4,5,6\n", "line 2, column 2: the cell is empty"),
        ("a,b,c\n1,2,3\n\n4,5,\n7,8,9\n", "line 4, column 3: the cell is empty"),
        ("a,b,c\n1,2,3\n\n4,5\n7,8,9\n", "line 4, column 3: a cell is empty or missing"),
        ("1\t2\t3\n4\t\t6\n", "line 2, column 2: the cell is empty"),
        (",0.2,0.1\n0.7,0.5,0.6\n0.3,0.8,0.9\n", "line 1, column 1: the cell is empty"),
        ("a,b,c\n1,2,\n4,5,\n", "line 1, column 3"),
        ("1,2,3\n4,x,6\n", "line 2, column 2: 'x' is not a number"),
        ("1,oops,3\n4,5,6\n", "line 1, column 2: 'oops' is not a number"),
        ("NA,NA\n4,5\n", "line 1, column 1: 'NA' is not a number"),
        ("a,b\n1,2\nx,3\n4,5\n", "line 3, column 1: 'x' is not a number"),
        ("1,2\n3,4\n#N/A,5\n", "line 3, column 1"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1, column 3"),
        ("a,b,c\n1,2\n3,4,5\n6,7,8\n", "line 2, column 3"),
        ("1,2\n3,4,5\n6,7\n", "line 2, column 3: a cell too many"),
        ("g,1,2\n,3,4\nh,5,6\n", "line 2, column 1: the cell is empty"),
        ("1,5;2,5\n3.5;4,5\n", "line 2, column 1: '3.5' has another decimal mark"),
        ('g,1,2\n"h,3,4\n"i",5,6\n', "line 2: a quote is not closed"),
        ("1,2,5%\n3,4,7%\n", "line 1, column 3: '5%' is not a number"),
        (",gene,y\n0,g,NA\n1,h,2.5\n2,i,1\n", "line 2, column 3: 'NA' is not a number"),
        ("", "holds no numbers"),
        ("a,b\n", "holds no numbers"),
    ],
)
def test_a_fault_is_located(save, text, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_table(save(text))


@pytest.mark.parametrize(
    ("text", "with_comma", "with_point"),
    [("1,234\t5\n", [[1.234, 5]], [[1234, 5]]), ("y\n1,5\n2,5\n", [[1.5], [2.5]], [[1, 5], [2, 5]])],
)
def test_a_doubtful_comma_asks_for_the_decimal_mark(save, text, with_comma, with_point):
    with pytest.raises(InputError, match=r"Layout\(decimal=','\)"):
        read_table(save(text))
    assert read_table(save(text), Layout(decimal=",")).values.tolist() == with_comma
    assert read_table(save(text), Layout(decimal=".")).values.tolist() == with_point


def test_a_guessed_encoding_is_noted_and_can_be_named(save):
    path = save("печень,мозг\n1,2\n".encode("cp1251"))
    assert "Layout(encoding=...)" in read_table(path).notes[0]
    assert read_table(path, Layout(encoding="cp1251")).column_labels == ("печень", "мозг")
    with pytest.raises(InputError, match="Unknown encoding"):
        read_table(path, Layout(encoding="klingon"))


@pytest.mark.parametrize("heading", ["", "x,a,b\n", "Wavelength (nm),a,b\n"])
@pytest.mark.parametrize("labels", [range(8), np.geomspace(0.4, 2.5, 8), [77, 5, 901, 13, 8, 450, 2, 31]])
def test_a_numeric_first_column_is_a_question_that_a_slice_or_flag_answers(save, heading, labels):
    values = np.random.default_rng(0).random((8, 2))
    path = save(heading + "".join(f"{n},{a},{b}\n" for n, (a, b) in zip(labels, values, strict=True)))
    with pytest.raises(InputError, match=r"table.csv\[:,1:\]' to leave it out or .*\[:,0:\]' to keep it"):
        read_matrix(path)
    np.testing.assert_array_equal(read_matrix(f"{path}[:,1:]"), values)
    np.testing.assert_array_equal(read_matrix(path, columns="1:"), values)
    np.testing.assert_array_equal(read_table(path, Layout(index=True)).values, values)
    assert read_matrix(f"{path}[:,0:]").shape == read_table(path, Layout(index=False)).values.shape == (8, 3)


def test_a_numeric_header_is_a_question(save):
    path = save("400,410,420\n0.3,0.1,0.7\n0.2,0.9,0.4\n")
    with pytest.raises(InputError, match=r"Layout\(header=True\) or Layout\(header=False\)"):
        read_table(path)
    assert read_table(path, Layout(header=True)).column_labels == ("400", "410", "420")
    assert read_matrix(f"{path}[1:]").shape == (2, 3)


def test_a_total_is_kept_and_pointed_out(save, caplog):
    path = save("g,5,6\nh,9,1\nTotal,14,7\n")
    assert read_matrix(path).shape == (3, 2)
    assert "read 'Total' as data" in caplog.text and "table.csv[:-1,:]" in caplog.text
    assert read_table(f"{path}[:-1,:]").notes == ()


def test_ordinary_matrices_raise_no_question(tmp_path, base):
    decays = np.exp(-np.outer(np.linspace(0, 1, 20), np.arange(1, 9)))
    for matrix in (base[0], base[0] > 0, np.eye(6), decays, np.arange(12).reshape(3, 4)):
        np.savetxt(tmp_path / "a.txt", matrix)
        np.testing.assert_array_equal(read_matrix(tmp_path / "a.txt"), matrix)


def test_mangled_text_and_sources_raise_only_input_errors(save):
    rng = random.Random(0)
    pieces = [
        *',;\t \n\r"#%-+.e0189_x[]:\0\u2212\ufeff',
        "nan",
        "inf",
        "1e308",
        "-1e308",
        "NA",
        "id",
        ",,",
        "",
    ]
    seeds = [spell(header=h, index=i, **s) for s in SPELLINGS.values() for h in (0, 1) for i in (0, 1)]
    seeds += ["", "1\n2\n3\n", "1,2,3\n"] * 12
    tables = 0
    for _ in range(2000):
        text = rng.choice(seeds)
        for _ in range(rng.randint(1, 5)):
            at = rng.randint(0, len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 0, 1, 9]) :]
        suffix = "".join(rng.choices("[]::,,-01x\0", k=rng.randint(0, 5)))
        layout = Layout(
            header=rng.choice([None, None, True, False]),
            index=rng.choice([None, None, True, False]),
            decimal=rng.choice([None, None, ".", ","]),
        )
        try:
            table = read_table(f"{save(text)}{rng.choice(['', '', '', suffix, f'[{suffix}]'])}", layout)
        except InputError as error:
            assert error.__cause__ is None, text  # not a crash caught by the guard for damaged files
        else:
            assert table.values.ndim == 2 and table.values.size
            tables += 1
    assert tables > 100


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("names", [("quartz", "mica", "clay"), ("400", "410", "420")])
def test_a_header_behind_a_percent_sign_is_read_as_one_behind_a_hash(tmp_path, delimiter, names):
    values, path = np.random.default_rng(0).random((5, 3)), tmp_path / "a.txt"
    np.savetxt(
        path, values, delimiter=delimiter, header=f"Model: one\n\n{delimiter.join(names)}", comments="% "
    )
    table = read_table(path)
    np.testing.assert_array_equal(table.values, values)
    assert table.column_labels == names


@pytest.mark.parametrize("header", ["", "name,a,b\n"])
def test_a_label_may_start_with_a_percent_sign(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"{header}% fat,1.5,7\nsalt,3,0.4\n% water,5,2\n")
    assert read_table(tmp_path / "a.csv").row_labels == ("% fat", "salt", "% water")
