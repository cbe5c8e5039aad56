"""Units as files spell them: UDUNITS knows CF's, and PROJ the names that surveyors use."""

import functools
import re

_SPELLINGS = {
    "feet": "foot",
    "meter": "metre",
    "ftus": "ussurveyfoot",
    "footus": "ussurveyfoot",
    "usfoot": "ussurveyfoot",
    "internationalfoot": "foot",
    "masl": "metre",
    "gpm": "metre",
}
# UDUNITS reads these otherwise, or not at all.
_SPEEDS = {"mph": "mi/h", "kph": "km/h", "kmh": "km/h", "kn": "knot", "kts": "knot"}
_SCALED = re.compile(r"(\d*\.?\d+(?:e[-+]?\d+)?)?[\s*]*(.*)", re.IGNORECASE | re.DOTALL)
_RATIO = re.compile(
    r"(.*?)\s*(?:/|\bper\b)\s*(.+)|(?:(.*)[\s.*]+)?([a-z]+)(?:\^|\*\*)?-1", re.IGNORECASE
)


def _by_udunits(unit: str, wanted: str) -> float | None:
    import cf_units

    for spelling in (unit, unit.lower()):
        try:
            with cf_units.suppress_errors():
                given = cf_units.Unit(spelling)
                # It would also convert a unit to its reciprocal.
                if (given / cf_units.Unit(wanted)).is_dimensionless():
                    return float(given.convert(1.0, wanted) - given.convert(0.0, wanted)) or None
        except ValueError:
            continue
    return None


def _key(text: str) -> str:
    key = re.sub(r"[^a-z0-9]", "", text.casefold())
    for spelling, usual in _SPELLINGS.items():
        key = key.replace(spelling, usual)
    return key


@functools.cache
def _lengths() -> dict[str, float]:
    from pyproj.database import get_units_map

    units = get_units_map("EPSG", "linear").values()
    names = [(name, unit) for unit in units for name in (unit.name, unit.proj_short_name) if name]
    return {_key(name): unit.conv_factor for name, unit in names if " per " not in name}


def metres_in(unit: str | None) -> float | None:
    """The size of a unit of length, or None if it is not known as one."""
    text = (unit or "").strip()[:80]
    if not text or _RATIO.fullmatch(text) or text.lower() in ("ms", "s"):
        return None
    factor, name = _SCALED.findall(text)[0]
    # A remark may follow, as in "m above sea level".
    keys = [_key(part) for part in (name, re.split(r"[\s_(,]", name)[0])]
    sizes = (_lengths().get(form) for key in keys for form in (key, key.removesuffix("s")))
    size = next(filter(None, sizes), None)
    return (size * float(factor or 1) or None) if size else _by_udunits(text, "m")


def _ratio(unit: str | None) -> tuple[str, str]:
    """The units above and below the line, or two empty texts."""
    parts = _RATIO.fullmatch((unit or "").strip()[:80])
    return (parts[1] or parts[3] or "", parts[2] or parts[4]) if parts else ("", "")


def metres_a_second_in(unit: str | None) -> float | None:
    text = (unit or "").strip(" []")[:80]
    text = _SPEEDS.get(text.lower(), re.sub(r"(?i)^([kcm]?m)s-1$", r"\1/s", text))
    above, below = _ratio(text)
    length, time = metres_in(above), below and _by_udunits(below.lower(), "s")
    return length / time if length and time else _by_udunits(text, "m/s") if text else None


def per_metre_in(unit: str | None) -> float | None:
    """What makes a cost for some length, such as min/km, one for each metre."""
    length = metres_in(_ratio(unit)[1].strip("()"))
    return 1 / length if length else None
