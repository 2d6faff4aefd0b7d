"""Tables written as other programs write them."""

import io
import zipfile
from datetime import datetime

import pandas as pd
import xlwt


def rows_of(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def xls(rows, edit=lambda sheet: None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data", cell_overwrite_ok=True)
    day = xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if value is not None:
                sheet.write(i, j, value, *[day] * isinstance(value, datetime))
    edit(sheet)
    book.save(content := io.BytesIO())
    return content.getvalue()


def ods(table):
    table.to_excel(content := io.BytesIO(), index=False, engine="odf")
    return content.getvalue()


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, inside in files.items():
            archive.writestr(name, inside)
    return content.getvalue()


def write_table(table, sep=" "):
    """As R's write.table does by default."""

    def spell(value):
        if isinstance(value, str):
            return '"' + value.replace('"', '\\"') + '"'
        return "NA" if pd.isna(value) else str(value)

    names, *rows = rows_of(table)
    rows = [names, *([str(i), *row] for i, row in enumerate(rows, 1))]
    return "".join(sep.join(map(spell, row)) + "\n" for row in rows).encode()


def notes(table):
    return table.attrs.get("reading", {}).get("notes", [])
