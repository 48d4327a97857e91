"""What data vendors and brokers call their columns and months, in Europe's main languages, Chinese and Japanese.

Headings are compared after `fold`. Each list of headings is a *ranking*: if a table has several of the headings, the
column whose heading comes first in the list is preferred.
"""

import re
import unicodedata
from functools import lru_cache

from ..errors import InputError, nearest


@lru_cache(maxsize=4096)
def fold(label: str) -> str:
    """Return a heading without case, accents, punctuation, numbering or a unit in brackets, for comparing headings."""
    plain = unicodedata.normalize("NFKD", label.casefold().replace("ł", "l").replace("ø", "o").replace("æ", "ae"))
    plain = re.sub(r"[(\[]((?:un)?(?:adj|bereinigt|ajust)\w*\.?|raw)[)\]]", r"\1", plain)  # (adjusted) is not a unit
    return re.sub(r"[\W_]", "", re.sub(r"^\d\.\s|(?<=\S)\s*[(\[].*[)\]]\W*$", "", plain))


def _words(text: str) -> list[str]:
    """Split text into folded headings."""
    return [fold(word) for word in text.split()]


DATE = _words(
    "date dates datetime time timestamp day month year period datum fecha data dato paivamaara "
    "tradedate datadate caldt mthcaldt dlycaldt дата время 日期 交易日期 净值日期 时间 日付 年月日 日時"
)
SYMBOL = _words(
    "ticker tickers symbol symbols asset tic instrument security stock code isin ric wkn permno name "
    "symbole simbolo simbol kurzel wertpapier valeur titre titolo activo ativo nom nombre nome naam fund "
    "symbolisin symboolisin symboleisin simboloisin symbolcusip securityid epic comnam conm "
    "тикер инструмент 代码 股票代码 证券代码 代號 コード 銘柄コード"
)
OTHER_SYMBOL = _words("secid tscode gvkey permco cusip sedol id")  # these count only in a table whose dates repeat
# PRICE ranks adjusted closes first, then closes, then words that may also be tickers or mean something else.
ADJUSTED = _words(
    "adjclose adjustedclose adjusted closeadj closeadjusted adjprice adjustedprice totalreturnindex "
    "totreturnindexgrossdvds adjschluss berschlusskurs bereinigterschlusskurs angepassterschlusskurs "
    "clotureajustee coursdeclotureajuste fermajustee cierreajustado cierreajus chiusuraaggiustata "
    "chiusuraagg chiusurarettificata fechamentoajustado aangepasteslotkoers "
    "priceadjusted priceadj schlusskursbereinigt 复权收盘价 后复权收盘价 調整後終値 終値調整値"
)
CLOSE = ADJUSTED + _words(
    "close closelast closeprice closingprice closing pxlast lastprice last price prices "
    "schlusskurs schluss zuletzt letzter cloture coursdecloture dernier fermeture fermer cierre ultimo "
    "preciodecierre chiusura fechamento fecho slotkoers slot laatste zamkniecie ostatnio slutkurs senaste "
    "stangningskurs sluttkurs lukkekurs sidste siste paatoskurssi viimeinen inchidere pretinchidere "
    "закрытие ценазакрытия закр 收盘价 收盘 收盤價 收盤 收市 終値"
)
UNADJUSTED = _words("unadjustedclose unadjclose closeunadjusted closeunadj rawclose closeraw schlusskursunbereinigt")
_OTHER_PRICE = _words(
    "nav navpershare kurs preis cours prix precio prezzo preco koers cena "
    "pret prc mthprc dlyprc value цена 价格 单位净值 基準価額 株価"
)
PRICE = CLOSE + UNADJUSTED + _OTHER_PRICE
PLAIN_PRICE = UNADJUSTED + PRICE[len(ADJUSTED) :]  # the price at which a share trades
RETURN = _words(
    "totalreturn return returns ret rendite rendement rendimiento "
    "rendimento retorno mthret dlyret доходность 收益率 リターン"
)
# These fields of an asset are recognised, but never read.
OTHER = _words(
    "open high low volume vol change chg dividends stocksplits capitalgains adjopen adjhigh adjlow "
    "dividend exdividends distributions sharesoutstanding netassets totalnetassets marketcap "
    "adjvolume openint pxopen pxhigh pxlow pxvolume currency eroffnung erster hoch tief volumen umsatz "
    "stuck stucke tageshoch tagestief ouverture ouv plushaut plusbas haut bas variation apertura abrir "
    "maximo minimo max min var massimo volumi abertura maxima minima hoog laag otwarcie najwyzszy "
    "najnizszy wolumen deschidere maxim minim volum "
    "открытие откр максимум макс минимум мин объём изм 开盘价 开盘 "
    "最高价 最高 最低价 最低 成交量 成交额 涨跌幅 涨跌额 累计净值 日增长率 "
    "交易量 開盤價 開盤 最高價 最低價 始値 高値 安値 出来高 前日比 変化率"
)
CURRENCY = _words("currency ccy cur curcd curcdd currencyprimary wahrung devise moneda divisa valuta валюта 币种 通貨")
TOTAL = _words(
    "total totals accounttotal positionstotal grandtotal subtotal sum summe gesamt gesamtsumme totale totaal totalt "
    "итого всего 合计 总计 合計"
)

# The remaining headings are those of a list of holdings.
NAME = _words(
    "description investmentname securityname securitydescription product produkt produit producto prodotto investment "
    "holding bezeichnung libelle navn namn наименование название 名称 证券名称 銘柄 銘柄名"
)
SHARES = _words(
    "shares quantity qty units position stuck stucke anzahl quantite cantidad quantita aantal unitsheld sharesheld "
    "numberofshares noofshares stucknominal stucknominale stucknom nominale bestand "
    "menge qte quantidade titulos antal antall "
    "количество колво 数量 持仓数量 股票余额 股數 保有数量 保有株数 株数"
)
MONEY = _words(
    "marketvalue mktval currentvalue value values totalvalue positionvalue valuation wert kurswert marktwert "
    "gesamtwert valorisation valeur valor valore controvalore waarde marknadsvarde markedsverdi стоимость 市值 評価額 "
    "localvalue lokalewaarde equity total"
)
AMOUNT = _words("amount money betrag montant importe")  # money, unless the numbers show it to be shares
SHARE_PRICE = _words("lastprice currentprice marketprice markprice shareprice aktuellerkurs derniercours 现价 現在値")
SHARE_PRICE += [word for word in PRICE if word not in MONEY]
OF_TRADES = _words("transactiontype transcode settlementdate settledate orderid tradeprice buysell geschaftsart")
OF_A_SALE = _words(
    "datesold solddate saledate selldate dateofsale dateclosed closeddate exitdate proceeds saleproceeds salesproceeds "
    "verkaufsdatum"
)
FIELDS = frozenset([*PRICE, *RETURN, *OTHER, *CURRENCY])  # the columns that one asset of a history may have
KEYWORDS = frozenset([*DATE, *SYMBOL, *PRICE, *RETURN, *OTHER, *NAME, *SHARES, *MONEY])

# The ways in which the folded name of a row of cash may start.
CASH_WORDS = re.compile(
    r"(futures|total|available|free|settled)?cash|pendingactivity|coreposition|sweep|settlementfund|moneyaccount|liquid|"
    r"verrechnungskonto|guthaben|barbestand|especes|efectivo|contant|likvid|денежныесредства|现金|可用资金|現金|預り金"
)

# Each entry lists the ways in which a month's name may start.
_MONTHS = [
    "jan ene gen sty ian янв",
    "feb fev lut фев",
    "mar mrz mrt maa maer мар",
    "apr avr abr kwi апр",
    "may mai mag mei maj маи мая",
    "jun juin giu cze iun июн",
    "jul juil lug lip iul июл",
    "aug aou ago sie авг",
    "sep set wrz сен",
    "oct okt ott out paz окт",
    "nov lis noi ноя",
    "dec dez dic des gru дек",
]


def month_number(word: str) -> int | None:
    """Return the month that a word names, from 1 to 12, or None if the word names no month."""
    folded = fold(word)
    return next((n for n, starts in enumerate(_MONTHS, 1) if folded.startswith(tuple(starts.split()))), None)


def best_column(labels: list[str], ranking: list[str]) -> int | None:
    """Return the index of the label that comes earliest in a ranking, or None if the ranking has none of the labels."""
    folded = [fold(label) for label in labels]
    return next((folded.index(word) for word in ranking if word in folded), None)


def column_named(role: str, heading: str, labels: list[str]) -> int:
    """Return the index of the heading that the user names for a role. An exact match beats one that ignores case."""
    for normalized in (str, str.casefold):
        if normalized(heading) in (candidates := [normalized(label) for label in labels]):
            return candidates.index(normalized(heading))
    raise InputError(f"columns.{role}: no column is headed '{heading}'; {nearest(heading, filter(None, labels))}")
