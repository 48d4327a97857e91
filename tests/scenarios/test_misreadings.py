"""Files that could be read without an error and yet wrongly. Each kind comes in several forms, with invented numbers."""

# ruff: noqa: E501 (a fixture is clearest on one line)

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import read_problem
from hedgetree.scenarios import (
    InputError,
    InputWarning,
    Tree,
    period_returns,
    read_holdings,
    read_prices,
    read_returns,
    read_scenarios,
)
from hedgetree.scenarios.quality import scenario_warnings
from support import hedgetree

RANDOM = np.random.default_rng(0)
MONTHS = pd.date_range("2012-01-31", periods=156, freq="ME", name="date")
RETURNS = pd.DataFrame(RANDOM.normal([0.007, 0.003], [0.045, 0.012], (156, 2)).round(4), MONTHS, ["stocks", "bonds"])
PRICES = (1 + RETURNS).cumprod()
PRICES = (PRICES / PRICES.iloc[-1] * [100, 97]).round(3)
YIELDS = pd.Series(np.linspace(0.02, 0.05, 156).round(4), MONTHS)
DAYS = pd.bdate_range("2020-01-01", "2021-12-31", name="date")
DAILY = pd.DataFrame(RANDOM.normal(0, 0.01, (len(DAYS), 2)), DAYS, ["A", "B"])


def saved(folder, table, name="table.csv"):
    (folder / name).write_text(table if isinstance(table, str) else table.to_csv())
    return folder / name


def problem_on(folder, table, changes=None, kind="returns"):
    text = f'market.{kind} = "table.csv"\nportfolio.cash = 1000\nobjective.risk_aversion = 4\nscenarios.periods = 1'
    saved(folder, table)
    return read_problem(saved(folder, text, "problem.toml"), changes)[0]


@pytest.mark.parametrize(
    "statement",
    [
        "Symbol,Quantity,Price,Opening Worth,Closing Worth,Cost\nstocks,50,100,4900,5000,4000\nbonds,6000,97,5800,5820,5900",
        "Symbol,Quantity,Price,Holding at year end\nstocks,50,100,5000\nbonds,6000,97,5820\nSubtotal of all,,,10820",
        "Symbol,Quantity,Free quantity,Bewertung\nstocks,50,50,5030\nbonds,6000,6000,5810",
    ],
)
def test_a_column_of_values_is_known_by_its_numbers(statement, tmp_path):
    path = saved(tmp_path, statement)
    with pytest.raises(InputError, match=r"line 3.*price_factor"):
        read_holdings(path, PRICES)
    assert read_holdings(path, PRICES * [1, 0.01])[0].sum() == pytest.approx(10_820)


@pytest.mark.parametrize(
    "rows",
    [
        "stocks,30,3000\n  03/02/2020,10,1000\n  05/07/2021,20,2000\nbonds,100,9700\n  --,100,9700\nCASH,,500\nTOTAL,,13200",
        "stocks,30,3000\n,10,\n,20,\nbonds,100,9700\nLot 1,60,5820\nLot 2,40,3880\nCash,,500",
        "Equities,,3000\nstocks,30,3000\nFixed income,,10200\nbonds,100,9700\nCash,,500\nTotal,,13200",
    ],
)
def test_rows_of_lots_and_of_groups_are_not_counted_twice(rows, tmp_path):
    with pytest.warns(InputWarning, match="taken for lots, and not added|sums of the rows below"):
        held, cash = read_holdings(saved(tmp_path, f"Symbol,Quantity,Value\n{rows}"), PRICES)
    assert (held.to_dict(), cash) == ({"stocks": 3000, "bonds": 9700}, 500)


def test_lots_that_do_not_add_up_are_refused(tmp_path):
    with pytest.raises(InputError, match="unknown asset '03/02/2020'"):
        read_holdings(saved(tmp_path, "Symbol,Quantity\nstocks,30\n03/02/2020,10\n05/07/2021,15"), PRICES)


@pytest.mark.parametrize("kind", ["returns", "prices"])
@pytest.mark.parametrize("written", [YIELDS, 100 * YIELDS, YIELDS.map("{:.2%}".format)], ids=["0.04", "4", "4%"])
def test_a_yield_is_refused_as_a_return_and_read_as_a_yield(written, kind, tmp_path):
    if written.dtype == float:  # real yields wander
        written = written * np.where(np.arange(156) % 2, 1, 1.05)
    table, keys = {"returns": RETURNS, "prices": PRICES}[kind].assign(bills=written), {"market.risk_free": "bills"}
    with pytest.raises(InputError, match='"yield"'):
        problem_on(tmp_path, table, keys | {"series": ["bills"]}, kind)
    problem = problem_on(tmp_path, table, keys | {"series": {"bills": "yield"}}, kind)
    assert (1 + problem.scenarios.history["bills"].iloc[-1]) ** 12 == pytest.approx(1.05)


def test_only_whole_periods_count():
    whole = (1 + RETURNS).groupby(MONTHS.year).prod() - 1
    late, gap = RETURNS.copy(), RETURNS.drop(MONTHS[40])
    late.iloc[:18, 1] = np.nan
    for table, left_out in ((RETURNS.iloc[11:], [2012]), (late, [2012, 2013]), (gap, [2015])):
        with pytest.warns(InputWarning, match="left out"):
            years = period_returns(table, "year", returns=True)
        assert years.to_numpy() == pytest.approx(whole.drop(left_out).to_numpy())
    with pytest.warns(InputWarning, match="2 of 12 years"):  # a year's last price ends one return and starts the next
        assert {2015, 2016}.isdisjoint(period_returns(PRICES.drop(MONTHS[42:48]), "year").index.year)


@pytest.mark.parametrize("step", [1, 5], ids=["days", "weeks"])
def test_a_month_of_days_or_weeks_may_have_holidays_but_no_long_gap(step):
    table = DAILY.drop(pd.to_datetime(["2020-01-01", "2020-12-24", "2020-12-25"])).iloc[::step]
    assert len(period_returns(table, "month", returns=True)) == 24
    table = table.loc["2020-01-20":].copy()
    table.loc["2021-03-05":"2021-03-25", "B"] = np.nan
    with pytest.warns(InputWarning):
        months = period_returns(table, "month", returns=True).index.to_period("M")
    assert pd.period_range("2020-01", "2021-12", freq="M").difference(months).astype(str).tolist() == [
        "2020-01",
        "2021-03",
    ]


@pytest.mark.parametrize("returns", [False, True])
def test_padding_is_taken_for_missing_quotes(returns):
    table = RETURNS if returns else PRICES
    for real in (slice(100), slice(50, None), np.r_[:60, 80:156]):
        missing = table.assign(bonds=table["bonds"].iloc[real])
        padded = missing.fillna(0) if returns else missing.ffill().bfill()
        with pytest.warns(InputWarning, match=r"never move.*bonds"):
            found = period_returns(padded, returns=returns)
        pd.testing.assert_frame_equal(found, period_returns(missing, returns=returns))


def test_what_does_stand_still_is_kept():
    bills = np.where(np.arange(156) < 100, 0.003, 0)
    assert len(period_returns(RETURNS.assign(bills=bills, fund=0.0), returns=True).columns) == 4
    appraised = (
        (1 + DAILY).cumprod().assign(C=lambda table: table["A"].where(np.arange(len(DAYS)) % 20 == 2).ffill().bfill())
    )
    assert period_returns(appraised).shape == (23, 3)


def test_units_are_judged_by_column_among_those_used(tmp_path):
    level = pd.Series(np.linspace(-3.8, -4.2, 156), MONTHS)
    unused = RETURNS.assign(log_dp=level, note="n.a. (revised)", cash=np.where(level < -4, "?!", "1"))
    history = problem_on(tmp_path, unused, {"assets": ["stocks", "bonds"]}).scenarios.history
    assert history.to_numpy() == pytest.approx(RETURNS.to_numpy())
    assert read_returns(tmp_path / "table.csv", assets=["bonds"])["bonds"].tolist() == RETURNS["bonds"].tolist()
    with pytest.raises(InputError, match="'log_dp' may be fractions or percentages"):
        problem_on(tmp_path, RETURNS.assign(log_dp=level))

    bills = pd.Series(0.001, MONTHS)
    mixed = pd.concat([100 * RETURNS["stocks"], RETURNS["bonds"], 100 * bills.rename("bills")], axis=1).round(4)
    with pytest.warns(InputWarning, match="those of bonds as fractions"):
        assert read_returns(saved(tmp_path, mixed)).to_numpy() == pytest.approx(RETURNS.assign(bills=bills).to_numpy())
    stated = problem_on(tmp_path, RETURNS * [1, 100] + [1, 0], {"units": {"stocks": "gross", "bonds": "percent"}})
    assert stated.scenarios.history.to_numpy() == pytest.approx(RETURNS.to_numpy())


@pytest.mark.parametrize("layout", ["one asset", "two header rows", "long"])
def test_shares_are_valued_at_the_plain_close_and_returns_come_from_the_adjusted_one(layout, tmp_path):
    adjusted = PRICES["stocks"] * np.linspace(0.6, 0.76, 156)
    table = pd.DataFrame({"Close": PRICES["stocks"], "Adj Close": adjusted, "Volume": 9})
    table = {"two header rows": pd.concat({"table": table}, axis=1), "long": table.assign(Ticker="table")}.get(
        layout, table
    )
    problem = problem_on(tmp_path, table, {"shares": {"table": 10}}, "prices")
    assert (problem.wealth, problem.prices["table"]) == pytest.approx((2000, 100))
    assert problem.scenarios.history["table"].to_numpy() == pytest.approx(adjusted.pct_change().iloc[1:])
    earlier = problem_on(tmp_path, table, {"shares": {"table": 1}, "end": "2020-12-31"}, "prices")
    assert earlier.wealth == pytest.approx(1000 + PRICES.loc["2020-12-31", "stocks"])
    held = read_holdings(saved(tmp_path, "asset,shares\ntable,10", "held.csv"), read_prices(tmp_path / "table.csv"))[0]
    assert held["table"] == pytest.approx(1000)


@pytest.mark.parametrize(
    ("assets", "suspect"),
    [
        (["Mkt-RF"], True),
        (["Stocks (excess)"], True),
        (["mktrf"], True),
        (["SMB", "HML"], True),
        (["CMA", "SURF"], False),
    ],
)
def test_a_name_of_an_excess_return_brings_a_warning(assets, suspect):
    tree = Tree.from_branching(assets, [np.full((1, 4), 0.25)], [RETURNS.to_numpy()[None, :4, : len(assets)]])
    assert any("excess return" in warning for warning in scenario_warnings(tree)) == suspect


@pytest.mark.parametrize("form", ["names", "numbers", "turned", "with an annual column", "sorted by name"])
def test_a_grid_of_years_by_months_is_one_series(form, tmp_path):
    series = PRICES["stocks"].iloc[:-3]
    grid = series.set_axis([series.index.year.rename("Year"), series.index.month.rename(None)]).unstack()
    grid = grid if form == "numbers" else grid.set_axis(MONTHS[:12].strftime("%b").rename(None), axis=1)
    grid = {"turned": grid.T, "with an annual column": grid.assign(Annual=grid.mean(axis=1))}.get(form, grid)
    grid = grid.sort_index(axis=1) if form == "sorted by name" else grid
    found = read_prices(saved(tmp_path, "An index\n\n" + grid.to_csv(), "cpi.csv"))
    assert found["cpi"].to_dict() == series.to_dict()


@pytest.mark.parametrize("footer", [",,\nMeans,,\n2005-2024,0.1,0.04", "10-year mean,0.1,0.04\n5 yr,0.1,0.02"])
def test_summaries_under_a_table_are_passed_over_and_a_mistyped_last_date_is_not(footer, tmp_path):
    assert read_returns(saved(tmp_path, RETURNS.to_csv() + footer)).shape == (156, 2)
    with pytest.raises(InputError, match="'2025-13-31' is not a date"):
        read_returns(saved(tmp_path, RETURNS.to_csv() + "2025-13-31,0.1,0.04"))


@pytest.mark.parametrize("flags", [["--returns", "annual.csv"], ["--returns", "--prices", "ann*.csv"]])
def test_init_takes_returns(flags, tmp_path):
    years = (100 * ((1 + RETURNS).groupby(MONTHS.year.rename("Year")).prod() - 1)).round(2)
    saved(tmp_path, years, "annual.csv")
    hedgetree("init", "plan", *flags, cwd=tmp_path)
    problem = read_problem(tmp_path / "plan" / "problem.toml")[0]
    assert problem.period == "year"
    assert problem.scenarios.history.to_numpy() == pytest.approx(years.to_numpy() / 100)


@pytest.mark.parametrize("heading", ["Next State", "next-state", "NextState"])
def test_the_headings_of_a_scenario_file_may_be_written_as_words(heading, tmp_path):
    text = f"Period,State,{heading},Probability (%),A\n1,x,y,50%,0.1\n1,x,x,50%,0\n2,x,x,100%,0\n2,y,x,100%,0.2"
    assert read_scenarios(saved(tmp_path, text), state="x").markov.names == ("x", "y")


def test_a_workbook_in_strict_open_xml_is_read(tmp_path):
    namespaces = {
        b"schemas.openxmlformats.org/spreadsheetml/2006/main": b"purl.oclc.org/ooxml/spreadsheetml/main",
        b"schemas.openxmlformats.org/officeDocument/2006/relationships": b"purl.oclc.org/ooxml/officeDocument/relationships",
    }
    PRICES.to_excel(usual := io.BytesIO())
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in source.namelist():
            content = source.read(name)
            for old, new in namespaces.items():
                content = content.replace(old, new)
            strict.writestr(name, content)
    assert read_prices(tmp_path / "strict.xlsx")["stocks"].to_dict() == PRICES["stocks"].to_dict()


@pytest.mark.parametrize("dates", [MONTHS, MONTHS.tz_localize("Asia/Tokyo"), pd.Index(MONTHS.date, name="date")])
def test_a_frame_of_arrow_types_is_read(dates, tmp_path):
    PRICES.set_axis(dates).reset_index().to_parquet(tmp_path / "prices.parquet")
    frame = pd.read_parquet(tmp_path / "prices.parquet", dtype_backend="pyarrow").set_index("date")
    assert period_returns(frame)["stocks"].to_dict() == period_returns(PRICES)["stocks"].to_dict()


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_midnight_in_the_east_is_the_same_day_in_every_format(suffix, tmp_path):
    prices, path = (1 + DAILY).cumprod().set_axis(DAYS - pd.Timedelta("9h")), tmp_path / f"prices.{suffix}"
    {"csv": prices.to_csv, "parquet": prices.to_parquet, "xlsx": prices.to_excel}[suffix](path)
    assert read_prices(path).index.tolist() == DAYS.tolist()


def wealth_of(folder, text):
    holdings, cash = read_holdings(saved(folder, text), PRICES)
    return holdings.sum() + cash


@pytest.mark.parametrize(
    ("text", "wealth"),
    [
        ("Symbol,Shares,Purchase Price\nstocks,100,98\nbonds,40,30", 13_880),
        ("Symbol,Shares,Price,Bid\nstocks,100,100,99.9\nbonds,40,97,96.9", 13_880),
        ("Symbol,Quantity,Price,Value\nStocks etc,,,5000\nstocks,50,100,5000\nCash & Equivalents,,,500\nSPAXX,500,1,500", 5500),
        ("Symbol,Quantity,Price,Value\nCash Management Account,,,5500\nstocks,50,100,5000\nCash,,,500", 5500),
        ("Symbol,Quantity,Price,Value\nCash,,,1970\nstocks,10,100,1000\nbonds,10,97,970", 3940),
        ("Symbol,Quantity,Price,Value\nCash,,,500\nUSD,,,500\nstocks,10,100,1000", 2000),
    ],
)  # fmt: skip
def test_what_only_looks_like_a_value_or_a_group_is_none(text, wealth, tmp_path):
    assert wealth_of(tmp_path, text) == pytest.approx(wealth)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Symbol,Quantity,Price,Market Value incl. accrued\nbonds,6000,97,5910", "price_factor"),
        ("Symbol,Quantity,Closing Balance\nstocks,50,5400\nbonds,6000,5400", "price_factor"),
        ("Name,Shares\nstocks,100\nBRK B,100", "unknown asset 'BRK B'"),
        ("Symbol,Quantity,Price,Value\nHouse fund,,,2000\nstocks,20,100,2000", "unknown asset 'House fund'"),
        ("Symbol,Quantity,Price,Value\nstocks,10,100,1000\n,10,100,1000\nbonds,10,97,970", "symbol is missing"),
    ],
)
def test_a_coincidence_drops_no_holding_and_hides_no_factor(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        wealth_of(tmp_path, text)


@pytest.mark.parametrize("headings", [("Close", "Close (adjusted)"), ("Unadjusted Close", "Close"), ("closeunadj", "closeadj")])  # fmt: skip
def test_an_adjusted_close_is_known_however_the_two_are_headed(headings, tmp_path):
    table = pd.DataFrame(dict(zip(headings, [PRICES["stocks"], 0.8 * PRICES["stocks"]], strict=True)))
    prices = read_prices(saved(tmp_path, table, "ACME.csv"))
    assert prices["ACME"].iloc[-1] == 80
    assert read_holdings(saved(tmp_path, "asset,shares\nACME,10"), prices)[0]["ACME"] == pytest.approx(1000)


def test_a_grid_may_have_footnotes_but_no_fiscal_year_and_its_columns_may_be_assets(tmp_path):
    grid = RETURNS["stocks"].set_axis([MONTHS.year.rename("Year"), MONTHS.month.rename(None)]).unstack()
    named = grid.set_axis(MONTHS[:12].strftime("%b").rename(None), axis=1)
    assert len(read_returns(saved(tmp_path, named.rename({2012: "2012*", 2015: "2015 (1)"})))) == 156
    with pytest.raises(InputError, match="from Jul to Jun"):
        read_returns(saved(tmp_path, named.iloc[:, np.roll(range(12), 6)]))
    path = saved(tmp_path, grid.iloc[:, :4].add_prefix("Q"))
    with pytest.warns(InputWarning, match="Q1 to Q4 were read as the parts of each year"):
        assert read_returns(path).shape == (52, 1)
    assert read_returns(path, assets=["Q1", "Q4"]).shape == (13, 2)


def test_a_calm_column_of_percentages_is_not_taken_for_fractions(tmp_path):
    table = (100 * RETURNS).assign(bills=np.linspace(0.05, 0.15, 156)).round(2)
    for assets, units in ((["bills"], None), (["stocks", "bills"], {"stocks": "percent"})):
        with pytest.raises(InputError, match="'bills' may be fractions or percentages"):
            read_returns(saved(tmp_path, table), assets=assets, units=units)


def test_a_calm_fund_can_be_padded_and_a_half_year_is_no_year():
    calm = PRICES.assign(bonds=(100 * (1 + RETURNS["bonds"] / 2.5).cumprod()).round(2).iloc[:-40]).ffill()
    with pytest.warns(InputWarning):
        assert list(period_returns(calm).columns) == ["stocks"]
    with pytest.warns(InputWarning, match="not whole"):
        assert len(period_returns(RETURNS.iloc[11::6], "year", returns=True)) == 12
