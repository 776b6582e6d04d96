"""Lists and counts, as messages give them."""

import re
from collections.abc import Iterable, Mapping

_NO_UNITS = ("", "1", "none", "n/a", "unitless", "dimensionless")


def listed(names: Iterable[object], limit: int = 40) -> str:
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest if quoted else "none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Rounding makes neither none nor all of some."""
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def shortened(settings: str) -> str:
    """A model or a kernel as a summary shows it: fitted values need not have all their digits."""
    return re.sub(r"-?\d+\.\d{7,}(e[-+]\d+)?", lambda found: f"{float(found[0]):.5g}", settings)


def shown_units(units: object) -> str:
    """Empty for a pure number, however its file says so."""
    text = str(units).strip()
    return "" if text.lower() in _NO_UNITS else text


def with_units(name: str, units: object) -> str:
    return f"{name} ({shown})" if (shown := shown_units(units)) else name


def units_after(attrs: Mapping[str, str]) -> str:
    """To follow a number."""
    return f" {shown_units(attrs.get('units'))}".rstrip()
