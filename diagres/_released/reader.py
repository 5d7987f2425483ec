"""Released names of the file reader's modules."""

from diagres._released import Contents
from diagres.data._reader import gaps, open, series
from diagres.data._reader.cells import names, sheet, spelling
from diagres.data._reader.layout import body, text
from diagres.data._reader.times import calendar, columns, dates

ATTRIBUTES: dict[object, dict[str, object]] = {}
MODULES: dict[str, Contents] = {
    "diagres.data.body": body,
    "diagres.data.calendar": calendar,
    "diagres.data.cells": spelling,
    "diagres.data.dates": dates,
    "diagres.data.gaps": gaps,
    "diagres.data.names": names,
    "diagres.data.ordering": series,
    "diagres.data.sources": open,
    "diagres.data.tables": sheet,
    "diagres.data.text": text,
    "diagres.data.timing": columns,
}
