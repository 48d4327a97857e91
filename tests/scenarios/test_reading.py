"""Price and return files as people download and save them. The fixtures imitate real ones."""

# ruff: noqa: E501 (a fixture is clearest on one line)

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hedgetree.scenarios import InputError, InputWarning, read_prices, read_returns
from hedgetree.scenarios.errors import MAX_FILE_BYTES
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
    "full width": ("日付,終値\n2024/03/14,￥１，２１０．５０\n2024/03/15,１２２０．２５", ONE),
    "a fund's own history": ("As Of,NAV per Share,Ex-Dividends,Shares Outstanding\n2024-03-14,1210.50,--,900\n2024-03-15,1220.25,--,950", ONE),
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
    "chinese": ("日期,开盘价,收盘价\n2024年3月14日,1,1210.5\n2024年3月15日,1,1220.25", ONE),
    "japanese": ("日付,始値,終値,調整後終値\n2024/3/14,1,2,1210.5\n2024/3/15,1,2,1220.25", ONE),
    "russian": ("Дата;Откр.;Цена;Изм. %\n14 марта 2024;1;1 210,5;1%\n15 марта 2024;1;1 220,25;2%", ONE),
    "in brackets": ("<TICKER>,<DATE>,<TIME>,<CLOSE>\nacme,20240314,000000,1210.5\nacme,20240315,000000,1220.25", ONE),
    "one currency": ("Date,Symbol,Close,Currency\n2024-03-14,AAA,$10.5,USD\n2024-03-14,BBB,20,USD\n2024-03-15,AAA,11,USD\n2024-03-15,BBB,21.5,USD", TWO),
    "volumes beside": ("Date,AAA,AAA Volume,BBB,BBB Volume\n2024-03-14,10.5,7,20,7\n2024-03-15,11,7,21.5,7", TWO),
    "moscow": ("BOARDID;TRADEDATE;SECID;CLOSE\nT;2024-03-14;AAA;10.5\nT;2024-03-14;BBB;20\nT;2024-03-15;AAA;11\nT;2024-03-15;BBB;21.5", TWO),
    "tickers like dates": ("Date,DAY,DATA,ID,甲社\n2024-03-14,1.5,2,30,400\n2024-03-15,2.5,3,35,410", {"DAY": [1.5, 2.5], "DATA": [2, 3], "ID": [30, 35], "甲社": [400, 410]}),
    "parts of the date": ("Date,Year,Day,Time,AAA,BBB\n2024-03-14,2024,Thu,16:00,10.5,20\n2024-03-15,2024,Fri,16:00,11,21.5", TWO),
    "a ticker like the close": ("Date,LAST,KO\n2024-03-14,1,2\n2024-03-15,1,2", {"LAST": [1, 1], "KO": [2, 2]}),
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
        ("Date,A\n2023.1,1\n2023.2,2", "January, October or a quarter"),
        ("Date,A\n2023.083,1\n2023.167,2", "no column of dates"),
        ("Date,A\n2024-03-14 10:00,1\n2024-03-14 11:00,2\n2024-03-14 12:00,3", "all rows fall on 2024-03-14"),
        ("Date,A,B\n2024-03-14,$1.5,€2.5", "'A' is in \\$ and 'B' in €"),
        ("Date,Symbol,Close,Currency\n2024-03-14,A,1,USD\n2024-03-14,B,2,JPY", "'B' is in JPY and 'A' in USD"),
        ("Date,Gold (USD),DAX (EUR)\n2024-03-14,1.5,2.5", "is in EUR and .* in USD"),
        ("Date,Symbol,Bid,Ask\n2024-03-14,A,1,2\n2024-03-14,B,2,3", "which of Bid, Ask to read.*columns = "),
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


def test_names_in_mixed_or_unknown_encodings(tmp_path):
    (tmp_path / "mixed.csv").write_bytes("Date,Nestle\u0301,".encode() + "Société\n2024-03-14,1,2".encode("cp1252"))
    assert list(read_prices(tmp_path / "mixed.csv")) == ["Nestlé", "Société"]
    with pytest.warns(InputWarning, match="set encoding"):
        read_prices(greek := saved(tmp_path, "Date,Αλφα Τράπεζα\n2024-03-14,1", encoding="cp1253"))
    assert list(read_prices(greek, encoding="cp1253")) == ["Αλφα Τράπεζα"]
    with pytest.raises(InputError, match="line 1 is not in the encoding utf-8"):
        read_prices(greek, encoding="utf-8")


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gb18030", "日期,贵州茅台,招商银行"),
        ("gb18030", "Date,贵州茅台,招商银行"),
        ("big5", "日期,台積電,鴻海"),
        ("cp932", "日付,トヨタ自動車,ソニー"),
        ("cp932", "Date,トヨタ自動車,任天堂"),
        ("cp1251", "Дата,Сбербанк,ЛУКОЙЛ"),
        ("cp1251", "Date,Сбербанк,Газпром"),
        ("koi8-r", "Дата,Сбербанк,Газпром"),
        ("cp1252", "Date,Société Générale,L’Oréal"),
        ("cp1252", "Datum,Münchener Rück,Škoda"),
    ],
)
def test_older_encodings(encoding, header, tmp_path):
    path = saved(tmp_path, f"{header}\n2024-03-14,1,2", encoding=encoding)
    assert list(read_prices(path)) == header.split(",")[1:]


def test_a_long_table_of_one_row_keeps_its_currency(tmp_path):
    for name, currency in (("A", "USD"), ("B", "JPY")):
        (tmp_path / f"{name}.csv").write_text(f"Date,Symbol,Close,Currency\n2024-03-14,{name},2,{currency}")
    with pytest.raises(InputError, match="'B' is in JPY and 'A' in USD"):
        read_prices([tmp_path / "A.csv", tmp_path / "B.csv"])


def test_xls_and_ods_with_a_named_sheet(tmp_path):
    table = pd.DataFrame(TWO, DATES.rename("Date"))
    with pd.ExcelWriter(tmp_path / "a.ods") as book:
        (2 * table).to_excel(book, sheet_name="Old")
        table.to_excel(book, sheet_name="New")
    assert_reads(read_prices(tmp_path / "a.ods", sheet="New"), TWO)
    with pytest.raises(InputError, match="no sheet 'Nw'; did you mean 'New'"):
        read_prices(tmp_path / "a.ods", sheet="Nw")
    page = (book := xlwt.Workbook()).add_sheet("Prices")
    for row, cells in enumerate([["Date", *TWO], *table.itertuples()]):
        for column, cell in enumerate(cells):
            page.write(row, column, cell, xlwt.easyxf(num_format_str="General" if column else "D-MMM-YY"))
    book.save(tmp_path / "b.xls")
    assert_reads(read_prices(tmp_path / "b.xls"), TWO)
    (tmp_path / "c.xls").write_bytes((tmp_path / "b.xls").read_bytes()[:600])
    with pytest.raises(InputError, match=r"c.xls: this is not a sound workbook"):
        read_prices(tmp_path / "c.xls")


def test_named_columns_settle_what_guessing_cannot(tmp_path):
    text = "Made,When,What,Bid,Ask\n" + "".join(
        f"2020-01-01,{date.date()},{name},{closes[k]},99\n"
        for name, closes in TWO.items()
        for k, date in enumerate(DATES)
    )
    assert_reads(read_prices(saved(tmp_path, text), columns={"date": "When", "symbol": "What", "value": "Bid"}), TWO)
    path = saved(tmp_path, LOOK_ALIKES["joined labels"][0])
    assert_reads(read_prices(path, columns={"value": "Close"}), {"AAA": [1, 1], "BBB": [1, 1]})
    with pytest.raises(InputError, match="no column is headed 'Clos'"):
        read_prices(saved(tmp_path, LOOK_ALIKES["yahoo"][0]), columns={"value": "Clos"})


@pytest.mark.parametrize(
    ("written", "first", "last"),
    [
        ("2021.09 2021.1 2021.11", "2021-09-30", "2021-11-30"),
        ("2021.9 2021.10 2021.11", "2021-09-30", "2021-11-30"),
        ("291221 301221 030122", "2021-12-29", "2022-01-03"),
        ("991230 991231 000103", "1999-12-30", "2000-01-03"),
        ("2024-03-10T23:00Z 2024-03-11T23:00Z 2024-03-14T23:00Z", "2024-03-11", "2024-03-15"),
        ("1710111600 1710198000 1710457200", "2024-03-11", "2024-03-15"),
        ("2024-03-11T21:00Z 2024-03-12T21:00Z 2024-03-15T21:00Z", "2024-03-11", "2024-03-15"),
    ],
)
def test_dates_that_only_their_column_explains(written, first, last, tmp_path):
    dates = read_prices(saved(tmp_path, "Date,A\n" + "".join(f"{text},1.5\n" for text in written.split()))).index
    assert (len(dates), dates[0], dates[-1]) == (3, pd.Timestamp(first), pd.Timestamp(last))


@pytest.mark.parametrize("seed", range(6))
def test_bars_are_told_by_their_numbers_and_assets_are_not_taken_for_bars(seed, tmp_path):
    random, dates = np.random.default_rng(seed), pd.bdate_range("2020-01-01", periods=60, name="Date")
    ticks = 50 * np.exp(random.normal(0, 0.004, 60 * 20).cumsum()).reshape(60, 20)
    bars = np.column_stack([ticks[:, -1], ticks[:, 0], ticks.max(1), ticks.min(1), random.integers(1e4, 1e6, 60)])
    order, names = random.permutation(5), ["alfa", "beta", "gama", "delta", "zeta"]
    table = pd.DataFrame(bars[:, order], dates, names).round(3)[:: 1 if seed % 2 else -1]
    with pytest.warns(InputWarning, match="open, high, low and close"):
        assert read_prices(saved(tmp_path, table.to_csv()))["acme"].to_numpy() == pytest.approx(bars[:, 0], abs=1e-3)
    moves = random.normal(0, 0.01, (60, 1)) + random.normal(0, 0.005, (60, 5))
    table = pd.DataFrame([100, 110, 120, 130, 140] * np.exp(moves.cumsum(axis=0)), dates, names)
    assert list(read_prices(saved(tmp_path, table.to_csv()))) == names


def test_a_column_that_is_left_out_is_named_unless_it_is_a_known_field(tmp_path):
    with pytest.warns(InputWarning, match="'Close' was read, and these columns were left out: Gold$"):
        read_prices(saved(tmp_path, "Date,Open,Close,Gold\n2024-03-14,1,2,3"))


def test_crsp_prices_are_said_to_be_unadjusted(tmp_path):
    (tmp_path / "crsp.csv").write_text("PERMNO,date,PRC,RET\n11308,20211130,-75.25,0.01\n11308,20211231,84.5,0.12")
    with pytest.warns(InputWarning, match="ignore splits and dividends"):
        assert read_prices(tmp_path / "crsp.csv").to_numpy().ravel().tolist() == [75.25, 84.5]


def test_crsp_codes_are_missing_returns(tmp_path):
    text = "PERMNO,date,RET,vwretd\n1,20240314,C,0\n1,20240315,0.01,0\n2,20240314,0.02,0\n2,20240315,-66.0,0"
    assert_reads(read_returns(saved(tmp_path, text)), {"1": [np.nan, 0.01], "2": [0.02, np.nan]})


def test_the_data_command(tmp_path):
    printed = hedgetree("data", saved(tmp_path, LOOK_ALIKES["spanish"][0])).stdout
    assert printed == "date,acme\n2024-03-14,1210.5\n2024-03-15,1220.25\n"
    printed = hedgetree("data", saved(tmp_path, "Date,A\n2024-03-14,1.5%"), "--returns").stdout
    assert pd.read_csv(io.StringIO(printed))["A"][0] == 0.015
