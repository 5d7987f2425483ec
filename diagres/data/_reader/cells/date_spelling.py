"""How dates and clock times are spelt. `times.dates` turns these spellings into times."""

import itertools
import re

# In English, German, French, Spanish, Italian, Portuguese and Dutch, also without their accents.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar feber février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marts marzo março marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august augusti août aout agosto augustus",
    "september septembre septiembre setiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_SHORTEST_MONTH = 3  # letters; a name may be cut anywhere after them, as in Sep, Sept and janv
_MONTH_NUMBERS = {
    name[:length]: number
    for number, month_names in enumerate(_MONTH_NAMES, 1)
    for name in month_names.split()
    for length in range(_SHORTEST_MONTH, len(name) + 1)
}
del _MONTH_NUMBERS["jui"]  # juin or juillet


def _month_pattern() -> str:
    """Any month, with the longest form first. Forms that share a stem are grouped, for speed."""
    forms = sorted(_MONTH_NUMBERS, reverse=True)
    groups = []
    for stem, group in itertools.groupby(forms, lambda form: form[:_SHORTEST_MONTH]):
        endings = "|".join(form.removeprefix(stem) for form in group)
        groups.append(f"{stem}(?:{endings})")
    return rf"(?:{'|'.join(groups)})\.?"


MONTH = _month_pattern()
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_ORDINAL = r"\d\d?(?:st|nd|rd|th)?"
_DAY_FORMS = (
    r"\d{1,4}(?P<mark>[-/.]) ?\d{1,2}(?P=mark) ?\d{1,4}\.?",  # 2024-01-31, 31.1.24
    r"\d{4}[-/]\d\d|\d{4}/\d|\d\d?[-/]\d{4}",  # 2024-01, 1/2024
    r"\d{4}[- /]?[qwm]\d\d?|q\d[- /]?\d{4}",  # 2024Q1, 2024-W05, 2024M01, Q1 2024
    r"\d{4}年\d\d?月(?:\d\d?日)?",
    # 31 Jan 2024, 1 de enero de 2024, January 31st, 2024, Jan-31-2024, Jan-24
    rf"(?:{_ORDINAL}[-./ ]*(?:de )?)?{MONTH}[-./ ]*(?:de |{_ORDINAL}(?:,? |[-/]))?\d{{2,4}}",
    rf"\d{{4}}[- ]{MONTH}(?:[- ]\d\d?)?",  # 2024-Jan-31
)
_DAY = rf"(?:{WEEKDAY})?(?:{'|'.join(_DAY_FORMS)})"
_CLOCK = (
    r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?"  # 9:30, 09:30:15.5
    r"(?: ?[ap]\.?m\.?)?"
    r"(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
)
DOTTED_CLOCK = re.compile(r"(?:[01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d")  # alone, it may be a date
DATE = re.compile(
    rf"(?P<day>{_DAY})(?:(?:t|,? +)(?P<clock>{_CLOCK}|{DOTTED_CLOCK.pattern}))?", re.IGNORECASE
)
CLOCK = re.compile(_CLOCK, re.IGNORECASE)

_MONTH_AND_NUMBER = re.compile(rf"{MONTH}[-./ ]*\d{{2,4}}", re.IGNORECASE)
_ENGLISH_MONTH_APART = re.compile(
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-./ ]", re.IGNORECASE
)


def is_date(cell: str) -> bool:
    """A date, a time of day, or both."""
    return bool(DATE.fullmatch(cell) or CLOCK.fullmatch(cell))


def is_month_code(cell: str) -> bool:
    """Whether a date could as well be a name: GEN01 and OUT-10 are months in Italy and Portugal."""
    return bool(_MONTH_AND_NUMBER.fullmatch(cell)) and not _ENGLISH_MONTH_APART.match(cell)


def month_number(name: str) -> int | None:
    """From 1 to 12, if the first word is a month."""
    first_word = re.match(r"[^\W\d_]+", name.lower())
    return _MONTH_NUMBERS.get(first_word[0]) if first_word else None
