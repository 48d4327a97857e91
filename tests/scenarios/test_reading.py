"""Price and return files as people download and save them. The fixtures imitate real ones."""

# ruff: noqa: E501 (a fixture is clearest on one line)

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hedgetree.scenarios import InputError, InputWarning, read_prices, read_returns
from hedgetree.scenarios.errors import MAX_FILE_BYTES
from hedgetree.scenarios.reading.holdings import read_holdings
from hypothesis import given, settings
from hypothesis import strategies as st
from support import hedgetree

DATES = pd.DatetimeIndex(["2024-03-14", "2024-03-15"])
ONE = {"acme": [1210.5, 1220.25]}
TWO = {"AAA": [10.5, 11.0], "BBB": [20.0, 21.5]}
LOOK_ALIKES = {
    "yahoo": ("Date,Open,Close,Adj Close,Volume\n2024-03-13,null,null,null,null\n2024-03-14,1,2,1210.5,9\n2024-03-15,1,2,1220.25,9", ONE),
    "zoned, newest first": ("Date,Close,Stock Splits\n2024-03-15 00:00:00+09:00,1220.25,0\n2024-03-14 00:00:00+09:00,1210.5,0", ONE),
    "dollars": ('Date,Close/Last,Volume\n03/15/2024,"$1,220.25",5\n03/14/2024,"$1,210.50",5', ONE),
    "spanish": ('"Fecha","Último","Apertura","% var."\n"15.03.2024","1.220,25","1,0","0,8%"\n"14.03.2024","1.210,50","1,0","-1%"', ONE),
    "german": ("Acme AG;;\n;;\nDatum;Erster;Schlusskurs\n14. März 2024;1;1.210,50 €\n15. März 2024;1;1.220,25 €\nQuelle: Börse;;", ONE),
    "french": ("Date\tOuverture\tClôture\njeudi 14 mars 2024\t1\t1 210,5\nvendredi 15 mars 2024\t1\t1\u202f220,25", ONE),
    "italian": ("Data;Apertura;Chiusura;Chiusura aggiustata\n14 mar 2024;1;2;1210,5\n15 mar 2024;1;2;1220,25", ONE),
    "polish": ("Data,Otwarcie,Zamkniecie,Wolumen\n2024-03-14,1,1210.5,3\n2024-03-15,1,1220.25,3", ONE),
    "swiss": ("sep=;\nDatum;Kurs\n14.03.24;1'210.50\n15.03.24;1'220.25", ONE),
    "quoted again": ('"Date,""Price"",""Vol."""\n"03/15/2024,""1,220.25"",""2M"""\n"03/14/2024,""1,210.50"",""3M"""', ONE),
    "no header": ("20240314,1210.5\n20240315,1220.25", ONE),
    "unix time": ("timestamp,open,close\n1710374400,1,1210.5\n1710460800,1,1220.25", ONE),
    "repeated header": ("Date,Close\n2024-03-14,1210.5\nDate,Close\n2024-03-15,1220.25", ONE),
    "wide": ("Date,AAA,BBB\n2024-03-14,10.5,20\n\n2024-03-15,11,21.5\nAverage,10.75,20.75", TWO),
    "remarks": ("Date,AAA,Note,BBB\n2024-03-14,10.5,checked,20\n2024-03-15,11,,21.5", TWO),
    "year, month, day": ("Year,Month,Day,AAA,BBB\n2024,3,14,10.5,20\n2024,3,15,11,21.5", TWO),
    "side by side": ("Date,AAA,,Date,BBB\n2024-03-14,10.5,,2024-03-15,21.5\n2024-03-15,11,,2024-03-14,20", TWO),
    "titled, side by side": ("AAA,,BBB,\nDate,PX_LAST,Date,PX_LAST\n2024-03-14,10.5,2024-03-15,21.5\n2024-03-15,11,2024-03-14,20", TWO),
    "row numbers": (",date,AAA,BBB\n0,2024-03-14,10.5,20\n1,2024-03-15,11,21.5", TWO),
    "dates across": (",2024-03-14,2024-03-15\nAAA,10.5,11\nBBB,20,21.5", TWO),
    "long": ("symbol,date,price\nAAA,Mar 14 2024,10.5\nAAA,Mar 15 2024,11\nBBB,Mar 14 2024,20\nBBB,Mar 15 2024,21.5", TWO),
    "one symbol": ("datetime,symbol,open,close\n2024-03-14 10:00:00,X:Y,1,2\n2024-03-15 10:00:00,X:Y,1,3", {"X:Y": [2, 3]}),
    "field, then ticker": ("Price,Close,Close,Open,Open\nTicker,AAA,BBB,AAA,BBB\nDate,,,,\n2024-03-14,10.5,20,1,1\n2024-03-15,11,21.5,1,1", TWO),
    "ticker, then field": (",AAA,,BBB,\nDates,PX_OPEN,PX_LAST,PX_OPEN,PX_LAST\n14-Mar-24,1,10.5,1,20\n15-Mar-24,1,11,1,21.5", TWO),
    "joined labels": ("Index,AAA.Close,AAA.Adjusted,BBB.Close,BBB.Adjusted\n2024-03-14,1,10.5,1,20\n2024-03-15,1,11,1,21.5", TWO),
    "tickers like fields": ("Date,LOW,NAV,KO,PG\n2024-03-14,1,2,3,4\n2024-03-15,1,2,3,4", {"LOW": [1, 1], "NAV": [2, 2], "KO": [3, 3], "PG": [4, 4]}),
}  # fmt: skip


def saved(tmp_path, text, name="acme.csv", encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


def assert_reads(table, expected, dates=DATES):
    assert list(table.index) == list(dates)
    assert list(table) == list(expected)
    assert table.to_numpy() == pytest.approx(pd.DataFrame(expected).to_numpy(), nan_ok=True)


@pytest.mark.parametrize("kind", LOOK_ALIKES)
def test_look_alikes(kind, tmp_path):
    text, expected = LOOK_ALIKES[kind]
    assert_reads(read_prices(saved(tmp_path, text)), expected)


def test_a_file_for_each_ticker_with_different_days(tmp_path):
    first = saved(tmp_path, "Date,Close\n2024-03-14,1\n2024-03-15,2", "A.SA.csv")
    second = saved(tmp_path, "Date,Close\n2024-03-15,3", "B Historical Data.csv")
    assert_reads(read_prices([first, second]), {"A.SA": [1, 2], "B": [np.nan, 3]})


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets:
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    day, next_day = DATES.to_pydatetime()
    rows = [["Start Date", day], [], ["Date", "AAA", "BBB"], [day, 1.234, "#N/A N/A"], [next_day, 11, 21.5]]
    table = read_prices(workbook(tmp_path / "a.xlsx", ("Notes", [["Read me"]]), ("Data", rows)))
    assert_reads(table, {"AAA": [1.234, 11], "BBB": [np.nan, 21.5]})
    by_sheet = [(name, [["Date", "Close"], [day, a], [next_day, b]]) for name, (a, b) in TWO.items()]
    assert_reads(read_prices(workbook(tmp_path / "b.xlsx", *by_sheet)), TWO)
    with pytest.raises(InputError, match=r"c.xlsx: line 2: .*#NAME\?.*without their values"):
        read_prices(workbook(tmp_path / "c.xlsx", ("Data", [["Dates", "PX_LAST"], ["#NAME?", "#NAME?"]])))


def test_the_first_table_of_percent_returns_with_missing_marks(tmp_path):
    text = "Made from a database.\n\n  Monthly\n,Food ,Soda\n192607, 2.37,-99.99\n192608, -5.19, 8.00\n\n  Annual\n,Food ,Soda\n1927, 9,9\n"
    with pytest.warns(InputWarning) as warned:
        table = read_returns(saved(tmp_path, text))
    assert "only the first table" in str(warned[0].message)
    assert_reads(
        table, {"Food": [0.0237, -0.0519], "Soda": [np.nan, 0.08]}, pd.to_datetime(["1926-07-31", "1926-08-31"])
    )


@pytest.mark.parametrize(
    ("read", "text", "key", "settled", "first"),
    [
        (read_prices, "Date,A\n01/02/2024,1\n01/03/2024,2", "date_order", "dmy", ("2024-02-01", 1)),
        (read_prices, "Date;A\n2024-01-31;1,234\n2024-02-29;1,250", "decimal", ",", ("2024-01-31", 1.234)),
        (read_returns, "Date,A\n2024-01-31,0.8\n2024-02-29,-0.6", "units", "percent", ("2024-01-31", 0.008)),
        (read_returns, "Date,A\n2024-01-31,1.02\n2024-02-29,0.97", "units", "gross", ("2024-01-31", 0.02)),
    ],
)
def test_ambiguity_names_the_key_that_settles_it(read, text, key, settled, first, tmp_path):
    path = saved(tmp_path, text)
    with pytest.raises(InputError, match=f"acme.csv: .*{key} = "):
        read(path)
    table = read(path, **{key: settled})
    assert (table.index[0], table.iloc[0, 0]) == (pd.Timestamp(first[0]), pytest.approx(first[1]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,A\n2024-01-31,1\n2024-02-29,-0.02", "line 3, 'A' on 2024-02-29: -0.02 is not a positive price.*returns"),
        ("Date,A\n2024-01-31,1\n2024-02-29,abc", "line 3, column 'A': 'abc' is not a number"),
        ("Date,A\n2024-01-31,1\n2024-02-29,inf", "line 3, column 'A': 'inf' is not a number"),
        ("Date,A\n2024-01-31,1\n2024-02-30,1\n2024-03-31,1", "line 3: '2024-02-30' is not a date"),
        ("Date,A,A\n2024-01-31,1,2", "'A' has two columns"),
        ("Date,A\n2024-01-31,1,5\n2024-02-29,1,6", "column 3 has values but no name"),
        ("Date,cash\n2024-01-31,1", "'cash' is reserved"),
        ("Date,=SUM(A1)\n2024-01-31,1", r"'=SUM\(A1\)' would run as a formula"),
        ("Date,A\n2023.08,1\n2023.1,2", "no column of dates"),
        ("Year,Part,A\n2023,1,5\n2023,2,6", "years repeat"),
        ("A,B\n1,2\n", "no column of dates"),
        ("<!DOCTYPE html><p>Sign in", "web page"),
        ("\n\n", "empty"),
    ],
)
def test_bad_files_name_the_place(text, message, tmp_path):
    with pytest.raises(InputError, match=f"acme.csv: .*{message}"):
        read_prices(saved(tmp_path, text))


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 200 MB"):
        read_prices(tmp_path / "huge.csv")


def test_conflicting_dates_keep_the_later_value_and_say_so(tmp_path):
    with pytest.warns(InputWarning, match="A on 2024-03-15"):
        table = read_prices(saved(tmp_path, "Date,A\n2024-03-15,3\n2024-03-15,2\n2024-03-14,1\n2024-03-14,1"))
    assert_reads(table, {"A": [1, 3]})


def random_prices(seed):
    random = np.random.default_rng(seed)
    dates = pd.bdate_range(datetime.date(1995, 1, 1) + datetime.timedelta(int(random.integers(9000))), periods=40)
    values = (10 ** random.uniform(0, 4, 3) * np.exp(random.normal(0, 0.02, (40, 3)).cumsum(axis=0))).round(2)
    values[random.integers(40), random.integers(3)] = np.nan
    return pd.DataFrame(values, dates.rename("Date"), ["Société A", "<b>B", "C, Inc."])


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    long=st.booleans(),
    newest_first=st.booleans(),
    titled=st.booleans(),
)
def test_text_round_trip(tmp_path_factory, seed, sep, decimal, dates, encoding, ending, long, newest_first, titled):
    prices = random_prices(seed)
    table = prices[::-1] if newest_first else prices
    if long:
        table = table.melt(var_name="Ticker", value_name="Close", ignore_index=False)
    text = table.to_csv(sep=sep, decimal=decimal, date_format=dates, lineterminator="\n")
    text = f"My prices\n\n{text}\nSource: my broker\n" if titled else text
    path = saved(tmp_path_factory.mktemp("round"), text.replace("\n", ending), encoding=encoding)
    assert_reads(read_prices(path), prices, prices.index)


@pytest.mark.parametrize("writer", ["to_parquet", "to_excel"])
@pytest.mark.parametrize("levels", [None, (0, 1), (1, 0)])
def test_typed_round_trip(writer, levels, tmp_path):
    table = prices = random_prices(1)
    if levels:
        table = pd.concat({"Open": prices + 1, "Close": prices}, axis=1).reorder_levels(levels, axis=1)
    path = tmp_path / ("prices.xlsx" if writer == "to_excel" else "prices.parquet")
    getattr(table, writer)(path)
    assert_reads(read_prices(path), prices, prices.index)


def test_a_brokers_holdings(tmp_path):
    text = "Depot 123;;\nName;Symbol;Stück;Wert\nApple;AAPL;10;1.500,00\nApple;AAPL;2,5;375,00\n;KO;;50,00\n;Cash & Cash Investments;--;99,50\n;Total;;1.974,50"
    shares, values, cash = read_holdings(saved(tmp_path, text, encoding="cp1252"), ["AAPL"])
    assert (shares.to_dict(), values.to_dict(), cash) == ({"AAPL": 12.5}, {"KO": 50}, 99.5)


@pytest.mark.parametrize(
    ("rows", "message"),
    [("AAPL,\nKO,3", "line 2: the amount of 'AAPL' is missing"), (",5\nKO,3", "line 2: the symbol"), ("", "no asset")],
)
def test_no_holding_is_lost_in_silence(rows, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_holdings(saved(tmp_path, f"asset,shares\n{rows}"), ["AAPL", "KO"])


def test_names_in_mixed_or_unknown_encodings(tmp_path):
    (tmp_path / "mixed.csv").write_bytes("Date,Nestle\u0301,".encode() + "Société\n2024-03-14,1,2".encode("cp1252"))
    assert list(read_prices(tmp_path / "mixed.csv")) == ["Nestlé", "Société"]
    with pytest.warns(InputWarning, match="save it as UTF-8"):
        read_prices(saved(tmp_path, "Date,Газпром\n2024-03-14,1", encoding="cp1251"))


def test_the_data_command(tmp_path):
    printed = hedgetree("data", saved(tmp_path, LOOK_ALIKES["spanish"][0])).stdout
    assert printed == "date,acme\n2024-03-14,1210.5\n2024-03-15,1220.25\n"
    printed = hedgetree("data", saved(tmp_path, "Date,A\n2024-03-14,1.5%"), "--returns").stdout
    assert pd.read_csv(io.StringIO(printed))["A"][0] == 0.015
