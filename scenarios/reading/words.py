"""What data vendors call their columns and months, in the main European languages."""

import re
import unicodedata


def fold(label: str) -> str:
    """A label without case, accents, punctuation, numbering or a unit in brackets."""
    bare = re.sub(r"^\d\.\s|(?<=\w)\s*[(\[].*[)\]]\W*$", "", label.replace("ł", "l"))
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", bare).lower())


def _words(text: str) -> list[str]:
    return text.split()


DATE = _words("date dates datetime time timestamp day month year period datum fecha data dato paivamaara")
SYMBOL = _words(
    "ticker tickers symbol symbols asset tic instrument security stock code isin ric wkn permno name "
    "symbole simbolo simbol kurzel wertpapier valeur titre titolo activo ativo nom nombre nome naam fund"
)
# Best first: adjusted closes, closes, then words that may also be tickers or mean something else.
CLOSE = _words(
    "adjclose adjustedclose adjusted closeadj closeadjusted adjprice adjustedprice totalreturnindex "
    "totreturnindexgrossdvds adjschluss berschlusskurs bereinigterschlusskurs angepassterschlusskurs "
    "clotureajustee coursdeclotureajuste fermajustee cierreajustado cierreajus chiusuraaggiustata "
    "chiusuraagg chiusurarettificata fechamentoajustado aangepasteslotkoers "
    "close closelast closeprice closingprice closing pxlast lastprice last price prices "
    "schlusskurs schluss zuletzt letzter cloture coursdecloture dernier fermeture fermer cierre ultimo "
    "preciodecierre chiusura fechamento fecho slotkoers slot laatste zamkniecie ostatnio slutkurs senaste "
    "stangningskurs sluttkurs lukkekurs sidste siste paatoskurssi viimeinen inchidere pretinchidere"
)
PRICE = CLOSE + _words("nav kurs preis cours prix precio prezzo preco koers cena pret prc value")
RETURN = _words("totalreturn return returns ret rendite rendement rendimiento rendimento retorno")
OTHER = _words(
    "open high low volume vol change chg dividends stocksplits capitalgains adjopen adjhigh adjlow "
    "adjvolume openint pxopen pxhigh pxlow pxvolume currency eroffnung erster hoch tief volumen umsatz "
    "stuck stucke tageshoch tagestief ouverture ouv plushaut plusbas haut bas variation apertura abrir "
    "maximo minimo max min var massimo volumi abertura maxima minima hoog laag otwarcie najwyzszy "
    "najnizszy wolumen deschidere maxim minim volum"
)
TOTAL = _words("total totals accounttotal sum summe gesamt totale totaal")
SHARES = _words("shares quantity qty units position stuck stucke anzahl quantite cantidad quantita aantal")
MONEY = _words(
    "value values marketvalue currentvalue amount money wert kurswert betrag valorisation montant valor "
    "importe valore controvalore waarde"
)

_MONTHS = [
    "jan ene gen sty ian",
    "feb fev lut",
    "mar mrz mrt maa maer",
    "apr avr abr kwi",
    "may mai mag mei maj",
    "jun juin giu cze iun",
    "jul juil lug lip iul",
    "aug aou ago sie",
    "sep set wrz",
    "oct okt ott out paz",
    "nov lis noi",
    "dec dez dic des gru",
]


def month_number(word: str) -> int | None:
    folded = fold(word)
    return next((n for n, starts in enumerate(_MONTHS, 1) if folded.startswith(tuple(starts.split()))), None)


def best_column(labels: list[str], ranking: list[str]) -> int | None:
    """The place of the label that comes earliest in a ranking."""
    folded = [fold(label) for label in labels]
    return next((folded.index(word) for word in ranking if word in folded), None)
