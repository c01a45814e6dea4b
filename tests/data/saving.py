"""Files for the reader's tests, and the notices that reading them gives."""

import io
import warnings
import zipfile

import openpyxl

import jax_cncdir as cd


def noticed(function, *args, **options):
    """The result of a call, and its notices as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cd.DataNotice)
        result = function(*args, **options)
    return result, " | ".join(str(w.message) for w in caught)


def saved(folder, content):
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def workbook(rows, number_format=None, appended=""):
    """An xlsx file, with raw XML appended to its rows."""
    book, plain, result = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for row in book.active.iter_rows(min_row=2) if number_format else ():
        for cell in row:
            cell.number_format = number_format
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(result, "w") as target:
        for name in source.namelist():
            end = b"</sheetData>"
            target.writestr(name, source.read(name).replace(end, appended.encode() + end))
    return result.getvalue()
