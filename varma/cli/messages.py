"""Rewrite the library's errors and warnings, so that their remedies suit the command line."""

import re
from collections.abc import Callable

from varma.cli.options import READER_OPTIONS

# The library's keywords that are flags of `varma fit` alone.
_FIT_ONLY = (
    "order|kronecker|seasonal_order|rank|prior|noise|method|starts|cov|aggregate|trend|seasonal"
    "|columns|transform"
)
_KEYWORDS = "|".join([*READER_OPTIONS, _FIT_ONLY])
_VALUE = r"""'[^']*'|"[^"]*"|\([\w, ]*\)"""
# Patterns and their replacements, for what is more than a keyword with its value.
_REWORDINGS: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"dayfirst=True or False", "--dayfirst or --no-dayfirst"),
    (r"dayfirst=False", "--no-dayfirst"),
    (r"\b(dayfirst|seasonal)=True", r"--\1"),
    (r"seasonal=\[(.*?)\]", lambda names: "--seasonal-for " + _as_list(names[1])),
    (r"decimal='\.' or ','", '--decimal . or --decimal ","'),
    (r"Give the period, such as seasonal=4", "Leave it out, or give the file such dates"),
    (r"aggregate=\{['\"](.*?)['\"]: '(\w+)'\}", r"aggregate='\1=\2'"),
    (rf"([Ll]eave out) ({_KEYWORDS})(?=[.,])", r"\1 \2="),
    (r"\bseasonal_order\b(?!=)", "seasonal_order="),
    (r"\btakes no (starts|prior)\b(?!=)", r"takes no \1="),
    (r"^(order|kronecker|rank|starts|sep|decimal|frequency|date|columns) (must|takes)", r"\1= \2"),
    (r"(must be \(p, q\))", r"\1, written as in 1,1"),
    (r"(must be \(P, D, Q, s\))", r"\1, written as in 0,1,1,12,"),
    (r"varma\.fit with method=", "method="),
    (r",? or use varma\.fit_ar with method='ols'", ""),
    (r"kronecker= or a template", "or kronecker="),
    (r"Read other files with varma\.read_table", "Name the transforms, as in transform='log-diff'"),
    (r"Read it with (pandas|numpy)\S* and pass the \w+", "Save the series that you need as CSV"),
    (r"To close the gaps instead, pass .*", "To close the gaps instead, remove the file's dates."),
    (r"Give it a PeriodIndex to get dates", "Give the file regular dates to forecast by date"),
    (r"Label the rows like the data, or pass an array", "Date the rows like the fit's data"),
    (r",? as with resample\(.*?\)\.mean\(\)", ""),
    (r"or use fit\.apply for revised data", "or leave out --append"),
)


def for_command(message: str, command: str) -> str:
    """Return a message with flags in the place of keywords, so that sheet= becomes --sheet."""
    if command == "update":  # it reads the fit's series, and no others
        message = message.replace(", or leave the series out with columns=", "")
        absent = r"The file lacks the fit's series \1. Add it, even if empty, or rename one of"
        message = re.sub(
            r"There is no series (.*?)\.(?: Did you .*?)? Choose from", absent, message
        )
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    # A keyword follows a blank or a bracket, unlike the part of a path or name in date=1/a.csv.
    keyword = rf"(?<![^\s(])({_KEYWORDS})=(?!\S*[/\\]\S*:)((?:{_VALUE})(?: or (?:{_VALUE}))*|\w*)"
    message = re.sub(keyword, _as_flag, message)
    if command == "update" and re.search(rf"--({_FIT_ONLY})\b", message):
        message += " (To change the model, run `varma fit` again.)"
    return message


def _as_list(names: str) -> str:
    """Write the names in a Python list as one argument, such as "a,b"."""
    return '"' + (",".join(name[1:-1] for name in re.findall(_VALUE, names)) or "A,B") + '"'


def _as_flag(match: re.Match[str]) -> str:
    """Write a keyword and its alternative values as they are typed in any shell."""
    flag, uses = f"--{match[1].replace('_', '-')}", []
    for value in re.findall(_VALUE, match[2]) or [match[2]]:
        text = value[1:-1] if value.startswith(("'", '"', "(")) else value
        text = text.replace(" ", "").upper() if value.startswith("(") else text
        # argparse takes a separate value that begins with a dash for another flag.
        joint = "=" if text.startswith("-") else " " * bool(text)
        is_plain = re.fullmatch(r"[\w.,=+-]*", text)
        quote = "" if is_plain else "'" if re.search(r'["$`!]', text) else '"'
        uses.append(f"{flag}{joint}{quote}{text}{quote}")
    return " or ".join(uses)
