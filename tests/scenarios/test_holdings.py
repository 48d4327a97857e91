"""Brokers' exports of positions. The fixtures imitate real ones, with invented numbers."""

# ruff: noqa: E501 (a fixture is clearest on one line)

import warnings

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import read_problem, solve
from hedgetree.scenarios import InputError, InputWarning, read_holdings
from support import hedgetree

NAMES = ["AAA", "BRK-B", "TOTAL", "CASHX"]
_WALKS = np.exp(np.random.default_rng(0).normal(0, 0.03, (36, 4)).cumsum(axis=0))
PRICES = pd.DataFrame(
    [100, 50, 10, 20] * _WALKS / _WALKS[-1], pd.date_range("2021-01-31", periods=36, freq="ME"), NAMES
)
# Each holds 20 shares of AAA, and 500 in cash.
EXPORTS = {
    "plain": "asset,shares\nAAA,20\ncash,500",
    "values": "asset,value\nAAA,2000\nCash,500\n,2500",
    "fidelity": 'Account Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,Current Value,Percent Of Account,Cost Basis Total,Type\nZ1,Mine,MMKXX**,HELD IN MONEY MARKET,,,,$600.00,24%,,Cash,\nZ1,Mine,AAA,A INC,20,$100.00,+$1.00,"$2,000.00",80%,$900.00,Margin,\nZ1,Mine,Pending Activity,,,,,-$100.00,,,\n\n"The data is for information only, and so on."\n\n"Date downloaded 12/31/2023 5:00 PM ET"',
    "schwab": '"Positions for account Mine ...000 as of 05:00 PM ET, 2023/12/31","",""\n\n"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Ratings","Security Type"\n"AAA","A INC","20","$100.00","$2,000.00","Buy","Equity"\n"MMKXX","SAMPLE PRIME","400","$1.00","$400.00","--","Cash and Money Market"\n"Cash & Cash Investments","--","--","--","$100.00","--","Cash and Money Market"\n"Account Total","--","--","--","$2,500.00","--","--"',
    "schwab, two accounts": 'Positions for All-Accounts\n\nOne ...001\nSymbol,Quantity,Price,Market Value\nAAA,15,$100,"$1,500.00"\nCash & Cash Investments,--,--,$200.00\nAccount Total,--,--,"$1,700.00"\n\nTwo ...002\nSymbol,Quantity,Price,Market Value\nAAA,5,$100,$500.00\nCash & Cash Investments,--,--,$300.00\nPositions Total,--,--,$800.00',
    "vanguard, with its trades": "Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,\n1,A INC,AAA,20,100,2000,\n1,Sample Federal Fund,MMKXX,500,1,500,\n\n\nAccount Number,Trade Date,Settlement Date,Transaction Type,Investment Name,Symbol,Shares,Share Price,Net Amount,\n1,2023-05-01,2023-05-03,Buy,A INC,AAA,7,90,-630,",
    "etrade": 'Account Summary\nAccount,Net Account Value,Total Gain $\nMine,2500.00,10.00\n\nView Summary - All Positions\nSymbol,Last Price $,Change %,Quantity,Price Paid $,Value $\nAAA,100.00,1.5,20,45.00,2000.00\nCASH,,,,,500.00,\nTotal,,,,900,2500.00,\n\nGenerated at Dec 31 2023 05:00 PM ET',
    "interactive brokers": "Statement,Header,Field Name,Field Value\nAccount Information,Data,Base Currency,USD\nNet Asset Value,Header,Asset Class,Prior Total,Current Total\nNet Asset Value,Data,Cash ,1,500\nOpen Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Cost Price,Close Price,Value\nOpen Positions,Data,Summary,Stocks,USD,AAA,20,45,100,2000\nOpen Positions,Data,Lot,Stocks,USD,AAA,20,45,100,2000\nOpen Positions,Total,,Stocks,USD,,,,,2000\nTrades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity\nTrades,Data,Order,Stocks,USD,AAA,7",
    "flex query": "Symbol,Quantity,MarkPrice,PositionValue,LevelOfDetail\nAAA,20,100,2000,SUMMARY\nAAA,12,100,1200,LOT\nAAA,8,100,800,LOT\nUSD,500,1,500,SUMMARY",
    "degiro": 'Product,Symbool/ISIN,Aantal,Slotkoers,Lokale waarde,,Waarde in EUR\nCASH & CASH FUND & FTX CASH (EUR),,,,EUR,"500,00","500,00"\nAAA,XX0000000001,20,"100,00",EUR,"2000,00","2000,00"',
    "degiro in english": "Product,Symbol/ISIN,Amount,Closing,Local value,Value in EUR\nCASH & CASH FUND (EUR),,,,EUR 500.00,500.00\nAAA,XX0000000001,20,100.00,EUR 2000.00,2000.00",
    "a german bank": "Depotübersicht vom 31.12.2023;;\n\nStück/Nom.;Bezeichnung;WKN;Währung;Akt. Kurs;Kaufkurs;Wert in EUR\n20;AAA;A0X000;EUR;100,00;45,00;2.000,00\n;Verrechnungskonto;;EUR;;;500,00\n;Summe;;;;;2.500,00",
    "a french bank": "name;isin;quantity;buyingPrice;lastPrice;amount\nAAA;XX0000000001;20,00;45,00;100,00;2 000,00\nLiquidités;;;;;500,00",
    "a swedish bank": "Kontonummer;Namn;Kortnamn;Antal;Marknadsvärde;Valuta\n1;AAA;A;20;2000,00;SEK\n1;Likvida medel;;;500,00;SEK",
    "a british platform, in pence": 'Code,Stock,Units held,Price (pence),Value (£)\nAAA,A plc,20,"10,000.00","2,000.00"\n,Cash,,,500.00\n,Totals,,,"2,500.00"',
    "lots by date": "asset,shares,date\nAAA,12,2020-03-01\nAAA,8,2022-05-01\ncash,500,",
    "cash at a price": "Symbol,Shares,Price\nAAA,20,100\nCash,1,500",
    "cash in another column": "Symbol,Shares,Gain\nAAA,20,7\nOLD,0,0\nCash,,500",
    "cash and its total": "Symbol,Value\nAAA,2000\nCash USD,100\nCash savings,400\nTotal cash,500\nTotal portfolio value,2500",
    "positions in dollars": 'Ticker,Position ($)\nAAA,"$2,000"\nCash,$500',
    "purchases beside today's prices": "Symbol,Current Price,Trade Date,Quantity,Transaction Type\nAAA,100,20200301,20,BUY\nCash,,,500,",
    "lots that are not yet sold": "Symbol,Account,Shares,Date Sold,Proceeds\nAAA,Future,20,,0.00\nCash,,500,,",
    "opinions": "Symbol,Shares,Action\nNASDAQ:AAA,20,Buy more\nCash,500,Hold",
    "round lots": "Slice,Name,Quantity\nAAA,A Inc,10\nAAA,A Inc,5\nAAA,A Inc,5\n,Cash,500",
    "chinese": "证券代码,证券名称,股票余额,现价,市值\nAAA,甲,20,100,2000\n,现金,,,500",
}  # fmt: skip


def read(tmp_path, text, prices=PRICES, **keys):
    (tmp_path / "held.csv").write_text(text, "utf-8")
    held, cash = read_holdings(tmp_path / "held.csv", prices, **keys)
    return {**held.round(6), "cash": cash}


@pytest.mark.parametrize("broker", EXPORTS)
def test_exports(broker, tmp_path):
    assert read(tmp_path, EXPORTS[broker]) == {"AAA": 2000, "cash": 500}


def test_an_asset_is_never_taken_for_a_keyword_and_a_plain_list_brings_no_warning(tmp_path):
    with warnings.catch_warnings(action="error"):
        held = read(tmp_path, "asset,shares\nCASHX,2\nTOTAL,3\ncash,7")
    assert held == {"CASHX": 40, "TOTAL": 30, "cash": 7}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EXPORTS["fidelity"], r"taken as cash: MMKXX\*\* \(600.00\), Pending Activity \(-100.00\)"),
        (EXPORTS["lots by date"], r"added up.*AAA \(lines 2, 3\)"),
        (EXPORTS["flex query"], "taken for lots, and not added"),
        (EXPORTS["vanguard, with its trades"], "only the first table was read; another has rows from line 7"),
        ("asset,shares\nBRK/B,2", "BRK/B as BRK-B"),
        ("asset,shares,value\nAAA,2,250", "differ from the holdings' own: AAA -20%"),
        ("Total cash:,500\nasset,shares\nAAA,2", "'Total cash:' on line 1 is outside"),
        ("asset,name,shares\nAAA,A,2\nZZZ,Z Inc,--", "left out for having no amount: ZZZ"),
        ("asset,shares\nAAA,2\nCash: $500", r"'Cash: \$500' on line 3 is outside"),
        ("asset,shares,,Cash\nAAA,2,,500", "'Cash' on line 2 is outside"),
        ("asset,shares,Cash Balance\nAAA,2,500", "'Cash Balance' on line 2 is outside"),
        ("asset,value\nAAA,200\ncash,-50", "cash in the holdings is below 0"),
    ],
)
def test_what_is_not_plain_is_reported(text, message, tmp_path):
    with pytest.warns(InputWarning, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,shares\nAAA,\nTOTAL,3", "line 2: the amount of 'AAA' is missing"),
        ("asset,shares\n,5\nAAA,3", "line 2: the symbol"),
        ("asset,shares\nAAA,3\n,5\nTOTAL,3", "line 3: the symbol"),
        ("asset,account,shares\nAAA,IRA,3\n,Taxable,5", "line 3: the symbol"),
        ("asset,Position (%)\nAAA,40", "no column says shares or value"),
        ("asset,Value ($000)\nAAA,40", "not in whole money"),
        ("asset,Value ($k)\nAAA,40", "not in whole money"),
        ("asset,Market Value (USD mn)\nAAA,40", "not in whole money"),
        ("銘柄,評価額(千円)\nAAA,40", "not in whole money"),
        ("Holdings (in thousands of dollars)\nasset,value\nAAA,40", "by 'Holdings .*not in whole money"),
        ("Symbol,UnderlyingSymbol,Value\nAAA 240119P00090000,AAA,500", "unknown asset 'AAA 240119P00090000'"),
        ("Symbol,Issuer,Value\nXX0000AA1,AAA,500", "unknown asset 'XX0000AA1'"),
        ("Symbol,Asset Class,Quantity\nAAA,OPT,2", "unknown asset 'AAA opt'"),
        ("Symbol,Shares,Date Acquired,Date Sold\nAAA,7,2020-01-02,2022-03-04", "lists trades"),
        ("Symbol,Status,Shares\nAAA,Open,7\nTOTAL,Closed,3", "lists trades"),
        ("asset,Shares (IRA),Shares (Taxable)\nAAA,4,5", "several columns may be what is held"),
        ("Symbol,Amount,Avg Cost\nAAA,10,45", "'Amount' may be money or shares"),
        ("Symbol,B/S,Quantity\nAAA,B,7\nAAA,S,3", "lists trades"),
        ("Symbol,Type,Quantity\nAAA,Stock,7\nAAA,Call,3", "unknown asset 'AAA call'"),
        ("Symbol,Shares,Value,Note\nZZZ,10,600,from money market", "unknown asset 'ZZZ'"),
        ("asset,shares\n", "no asset"),
        ("asset,shares\nAAA,1O", "line 2, column 'shares': '1O' is not a number"),
        ("asset,shares\nAAA,2\nZZZ,1O", "line 3, column 'shares': '1O' is not a number"),
        ("asset,value\nAAA,40%", "percentages"),
        ("asset,weight\nAAA,0.4", "no column says shares or value"),
        ("asset,shares,price,value\nAAA,2,100,200\nCashmere Bank,5,30,150", "line 3: unknown asset 'Cashmere Bank'"),
        ("asset,value\nAAA,200\nTotal Stock Market,200", r"leave_out = \[\"Total Stock Market\"\]"),
        ("Symbol,Quantity,Price (p),Value (£)\nAAA,1000,100,1000", "line 2: .*factor of 100.*price_factor"),
        ("Symbol,Quantity,Price,Value\nAAA,1000,100,1000", "line 2: .*100,000.00, not 1,000.00; .*pence"),
        ("Symbol,Quantity,Price,Value\nAAA,10,100,850", "line 2: .*1,000.00, not 850.00; .*another currency"),
        ("Symbol,Quantity,Value\nAAA,10,150000", "another currency"),
        ("Symbol,Amount,Price\nAAA,10,100", "'Amount' may be money or shares"),
        ("asset,value\nAAA,200\nTotal,300", "line 3: the rows come to 200.00, not 300.00; a row may be missing"),
        ("asset,value\nAAA,200\nAAA,200\nTotal,200", "rows of AAA may be lots beside their sum"),
        ("asset,value\nAAA,200\ncash,50\nTOTAL,250", "'TOTAL' is an asset, but also the others' sum"),
        ("asset,shares\nAAA,10\nAAA,7\nAAA,3", "line 2: .*sum of its others"),
        ("asset,shares\nAAA,10\nAAA,10\nCASHX,3\nCASHX,3", "line 2: .*sum of its others.*all_held"),
        ("Date,Action,Symbol,Quantity\n2023-01-05,Buy,AAA,7\n2023-02-05,Sell,AAA,3", "lists trades"),
        (
            "date,asset,shares\n2023-01-31,AAA,1\n2023-01-31,TOTAL,2\n2023-02-28,AAA,1\n2023-02-28,TOTAL,3",
            "several dates",
        ),
        ("asset,shares,currency\nAAA,1,USD\nTOTAL,2,EUR", "'TOTAL' on line 3 is in EUR and 'AAA' on line 2 in USD"),
        ("asset,value\nAAA,$200\nEUR,50", r"in \$ and the cash on line 3 in EUR"),
    ],
)
def test_what_disagrees_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=f"held.csv: .*{message}"):
        read(tmp_path, text)


def test_a_type_of_account_in_another_table_is_no_cash(tmp_path):
    with pytest.warns(InputWarning) as caught:
        read(tmp_path, "Symbol,Shares\nAAA,2\n\nSymbol,Order ID,Fee,Account Type\nAAA,17,0,CASH")
    assert ["only the first table" in str(warning.message) for warning in caught] == [True]


def test_a_side_makes_a_position_short_and_a_term_does_not(tmp_path):
    assert read(tmp_path, "Symbol,Side,Quantity\nAAA,Short,2")["AAA"] == -200
    assert read(tmp_path, "Symbol,Term,Quantity\nAAA,Short,2")["AAA"] == 200


def test_each_cure_works(tmp_path):
    text = "ISIN,Quantity,Price,Currency,Value in EUR\nX1,20,110,USD,2000\nX2,3,5,EUR,15\nX3,1,7,EUR,7\nTotal,,,,2022"
    keys = {"names": {"X1": "AAA", "X3": "cash"}, "leave_out": ["X2"]}
    with pytest.raises(InputError, match="one currency"):
        read(tmp_path, text, **keys)
    with pytest.warns(InputWarning, match=r"left out of the holdings and of wealth: X2 \(15.00\)"):
        held = read(tmp_path, text, columns={"shares": False, "price": False, "currency": False}, **keys)
    assert held == {"AAA": 2000, "cash": 7}
    assert read(tmp_path, "asset,shares\nAAA,10\nAAA,7\nAAA,3", all_held=True)["AAA"] == 2000
    assert read(tmp_path, "asset,shares,price,value\nAAA,2,30,60", columns={"value": False})["AAA"] == 200
    assert read(tmp_path, "What,How many\nAAA,3", columns={"symbol": "What", "shares": "How many"})["AAA"] == 300
    assert read(tmp_path, "Symbol,Amount,Price\nAAA,10,100", columns={"shares": "Amount"})["AAA"] == 1000


def test_from_a_brokers_file_in_pence_to_orders(tmp_path):
    PRICES.to_csv(tmp_path / "prices.csv")
    (tmp_path / "held.csv").write_text("Symbol,Quantity,Price (p),Value (£)\nAAA,1000,100,1000\nCash,,,2000")
    hedgetree("init", "plan", "--prices", "prices.csv", "--holdings", "held.csv", cwd=tmp_path)
    path = tmp_path / "plan" / "problem.toml"
    assert "factor of 100" in hedgetree("data", path, status=2).stderr
    assert "wealth is 3,000.00" in hedgetree("data", path, "--set", "price_factor=0.01").stderr
    changes = {"price_factor": 0.01, "periods": 1, "lots": {"AAA": 1, "TOTAL": 0}, "limits.min_weight": 0.11}
    result = solve(*read_problem(path, changes))
    orders = result.orders.set_index("asset")
    assert (orders["amount"] / orders["shares"])["TOTAL"] == pytest.approx(0.1)
    assert orders["shares"]["TOTAL"] % 1 > 0 == orders["shares"]["CASHX"] % 1
    assert any("lots does not list BRK-B, CASHX" in warning for warning in result.warnings)


def test_the_data_command_accounts_for_every_row_and_column(tmp_path):
    (tmp_path / "held.csv").write_text(EXPORTS["schwab"])
    done = hedgetree("data", tmp_path / "held.csv")
    assert done.stdout.splitlines()[1:] == [
        "4,AAA,AAA,position,20,100,2000",
        "5,MMKXX,,cash,400,1,400",
        "6,Cash & Cash Investments,,cash,,,100",
        "7,Account Total,,total,,,2500",
    ]
    assert "left out Ratings, Security Type; passed over lines 1" in done.stderr
