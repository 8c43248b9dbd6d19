"""What the examples read: files of quotes, and a market from the command line."""

from datetime import date

import pytest

import listed_chain
import quote_files

KINDS = {
    "expiry": quote_files.dates,
    "strike": quote_files.numbers,
    "vol": quote_files.volatilities,
}
CLEAN = "expiry,strike,vol\n2031-03-21,1250.5,0.25\n2031-04-05,1300,0.31\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "quotes.csv").write_bytes(text.encode(encoding))
    return quote_files.read_quotes(tmp_path / "quotes.csv", KINDS)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("Prix à midi\n\n" + CLEAN.replace("\n", "\n,,\n").replace("strike", " Strike "), "cp1252"),
        ("Expiry;Strike;Vol\n21.03.2031;1.250,5;25,0%\n05.04.2031;1.300;31 %\n", "utf-8"),
        ('VOL,note,strike,expiry,\n25,a,"$1,250.50",3/21/31,\n31,b,"$1,300",4/5/31,\n', "utf-8"),
        ("expiry,strike,vol\n21-Mar-31,1.2505E+03,.25\n47943,1300,.31", "utf-16-le"),
    ],
)
def test_a_spreadsheets_file_reads_as_a_clean_one(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding).to_dict("list") == {
        "expiry": [date(2031, 3, 21), date(2031, 4, 5)],
        "strike": [1250.5, 1300],
        "vol": [0.25, 0.31],
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("strike", "k", "no header row with the columns expiry, strike, vol"),
        ("1300", "#N/A", "Line 3, strike: '#N/A' is not a number"),
        ("1300", "1,300", "Line 3 has more cells"),
        ("0.31", '"0,31"', "decimal comma"),
        ("0.31", "31", "is not in the others' unit"),
        (
            "2031-03-21",
            "03/04/2031",
            "Line 2, expiry: 03/04/2031 may have its day or its month first",
        ),
        ("2031-03-21", "March", "is no date"),
    ],
)
def test_a_doubtful_file_gets_the_cause(tmp_path, old, new, message):
    with pytest.raises(quote_files.QuoteFileError, match=message):
        read(tmp_path, CLEAN.replace(old, new))


def run_chain(monkeypatch, *market):
    given = [listed_chain.SAMPLE[0], "--spot", "100", "--today", "2031-01-06", *market]
    monkeypatch.setattr("sys.argv", ["listed_chain.py", *given])
    listed_chain.main()


def test_repeated_flags_of_the_chain_add_up(monkeypatch, capsys):
    market = ["--rates", "2032-01-06:0.04", "--dividends", "2031-02-14:0.8"]
    run_chain(monkeypatch, *market, "2031-05-15:0.8")
    together = capsys.readouterr().out
    run_chain(monkeypatch, *market, "--dividends", "2031-05-15:0.8")
    assert capsys.readouterr().out == together


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (["2032-01-06:4"], "4% as 0.04"),
        (["2030-01-06:0.04"], "dates after today"),
        (["2032-01-06:0.04", "2031-06-06:0.03"], "rates have 2031-06-06 after 2032-01-06"),
    ],
)
def test_a_chains_bad_rates_are_named(monkeypatch, rates, message):
    with pytest.raises(SystemExit, match=message):
        run_chain(monkeypatch, "--rates", *rates)
