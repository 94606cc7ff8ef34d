"""What only a workbook can have: sheets, formulas, merged cells, passwords and locks."""

import datetime
import zipfile

import pytest

import gefunc_py as gf
from gefunc_py.layout import Parameter, Set
from gefunc_py.readers import encoding
from gefunc_py.readers.formats import workbooks
from tests.readers.saving import LAYOUT, as_workbook, given

WIDE = ",2025,2030 / coal,1,{} / gas,3,4"
EXPECTED = {"demand,coal,2025": 1, "demand,coal,2030": 2, "demand,gas,2025": 3, "demand,gas,2030": 4}


def refused(path, words):
    with pytest.raises(gf.GefuncError, match=words):
        given(path)


def edited(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))
    return path


def test_a_sheet_for_each_parameter(tmp_path, caplog):
    sheets = {
        "Notes": "parameter,meaning / rate,5 per cent a year / cap,in MW / Version,2",
        "unit": "coal / gas",
        "Demand": WIDE.format(2),
        "rate": "0.125",
        "Last year": WIDE.format(9),
    }
    assert given(as_workbook(tmp_path, sheets)) == EXPECTED | {"rate": 0.125}
    assert "'Notes' is left out" in caplog.text and "'Last year' is left out" in caplog.text
    refused(as_workbook(tmp_path, {"rate": "1", "demnad": WIDE.format(2)}), "Did you mean 'demand'")
    refused(as_workbook(tmp_path, {"rate": "1", "all": "rate,2"}), "rate is also in .*sheet 'rate', row 1")
    refused(as_workbook(tmp_path, {"a": "text", "b": "more"}), "gives no parameter")


def test_formulas(tmp_path):
    def stored(value):
        return edited(as_workbook(tmp_path, {"demand": WIDE.format("=B2*2")}), b"<v />", b"<v>%d</v>" % value)

    assert given(stored(2)) == EXPECTED
    refused(stored(0), "no stored value")  # with a request to calculate on loading
    assert given(edited(stored(0), b' fullCalcOnLoad="1"', b""))["demand,coal,2030"] == 0
    for cell, words in (
        ("=B2*2", "a formula with no stored value"),
        ("#DIV/0!", "#DIV/0!"),
        ("#N/A", "missing"),
    ):
        refused(
            as_workbook(tmp_path, {"demand": WIDE.format(cell)}), f"sheet 'demand', row 2, cell C2: .*{words}"
        )
        refused(as_workbook(tmp_path, {"a": "text", "b": f"rate,{cell}"}), f"cell B1: .*{words}")
        refused(as_workbook(tmp_path, {"rate": cell}), words)


def test_merged_cells(tmp_path):
    def merge(book):
        for cells in ("A1:C1", "A3:A4", "C3:C4"):
            book.active.merge_cells(cells)

    text = "demand / unit,year,value / coal,2025,7 / ,2030 / gas,2030,4"
    expected = {"demand,coal,2025": 7, "demand,coal,2030": 7, "demand,gas,2030": 4}
    assert given(as_workbook(tmp_path, {"Sheet1": text}, merge)) == expected


def test_dates_as_labels_and_every_digit(tmp_path):
    def fill(book):
        book.active.append([datetime.date(2030, 1, 2), 1.234])
        book.active.append([datetime.datetime(2030, 1, 3), "2,5"])

    days = Set("day", 2, ("2030-01-02", "2030-01-03"))
    layout = type(LAYOUT)(**vars(LAYOUT) | {"parameters": (Parameter("rain", (days,), None),)})
    found = given(as_workbook(tmp_path, {"rain": "day,mm"}, fill), layout)
    assert found == {"rain,2030-01-02": 1.234, "rain,2030-01-03": 2.5}


def test_the_old_excel_format(tmp_path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("demand", cell_overwrite_ok=True)
    for r, row in enumerate([["", 2025, 2030], ["coal", 1, 2], ["gas", 3, 4]]):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell)
    book.save(path := tmp_path / "old.xls")
    assert given(path) == EXPECTED
    path.write_bytes(path.read_bytes()[:1500])
    refused(path, "cut short")
    sheet.row(1).set_cell_error(2, "#DIV/0!")
    book.save(path)
    refused(path, "cell C2: '#DIV/0!'")


def test_open_document(tmp_path):
    def cell(value, more=""):
        if isinstance(value, int):
            return f'<table:table-cell office:value-type="float" office:value="{value}" {more}/>'
        return (
            f'<table:table-cell office:value-type="string" {more}><text:p>{value}</text:p></table:table-cell>'
        )

    rows = [
        cell("unit") + cell("year") + cell("value"),
        cell("coal", 'table:number-rows-spanned="2"') + cell(2025) + cell(1),
        "<table:covered-table-cell/>" + cell(2030) + cell(2),
        cell("gas") + cell(2025) + cell(3),
        cell("gas") + cell(2030) + cell(4) + '<table:table-cell table:number-columns-repeated="16000"/>',
    ]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    body += '<table:table-row table:number-rows-repeated="1000000"><table:table-cell/></table:table-row>'
    with zipfile.ZipFile(path := tmp_path / "free.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest></manifest:manifest>")
        table = f'<table:table table:name="demand">{body}</table:table>'
        archive.writestr("content.xml", f"<office:document-content>{table}</office:document-content>")
    assert given(path) == EXPECTED
    refused(edited(path, b'value="4"', b'value="4" calcext:value-type="error"'), "cell C5: .*error")
    refused(edited(path, b"</manifest:", b"<manifest:encryption-data/></manifest:"), "password")


def test_a_workbook_that_cannot_be_read_says_why(tmp_path, monkeypatch, caplog):
    path = as_workbook(tmp_path, {"demand": WIDE.format(2)})
    whole = path.read_bytes()
    (lock := tmp_path / f"~${path.name}").write_bytes(b"\x05owner")
    assert given(path) == EXPECTED and "open in another program" in caplog.text
    refused(lock, "marks a workbook as open")
    for length in (0, 3, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        refused(path, "cut short")
    path.write_bytes(workbooks.COMPOUND_MARK + bytes(600) + "EncryptedPackage".encode("utf-16-le"))
    refused(path, "protected by a password")

    def locked(*arguments):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(encoding, "open", locked, raising=False)  # as Windows answers
    refused(path, "open in another program")


def test_the_limits(tmp_path, monkeypatch):
    path = as_workbook(tmp_path, {"rate": "1"}, lambda book: book.active.cell(5, 5, 1))
    refused(edited(path, b'r="E5"', b'r="XFD1048576"'), "spans 17,179,869,184 cells, .* 'rate'")
    monkeypatch.setattr(workbooks, "MAX_UNPACKED", 1000)
    refused(path, "unpacks to")
    monkeypatch.setattr(encoding, "MAX_BYTES", 1000)
    refused(path, "the limit is")
