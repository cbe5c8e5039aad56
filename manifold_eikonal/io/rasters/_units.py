"""Units of length and of speed, as files spell them. Their sizes are PROJ's."""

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
    "mile": "mi",
    "statutemi": "mi",
}
_SECONDS = {
    "s": 1,
    "sec": 1,
    "second": 1,
    "ms": 1e-3,
    "min": 60,
    "h": 3600,
    "hr": 3600,
    "hour": 3600,
}
_SPEEDS = {"mph": "mi/h", "kph": "km/h", "kmh": "km/h", "knot": "kmi/h", "knots": "kmi/h"}


def _key(text: str) -> str:
    key = re.sub(r"[^a-z]", "", text.casefold())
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
    if not unit or re.search(r"/|-1|\bper\b", unit):
        return None
    keys = [_key(text) for text in (unit, re.split(r"[\s_(,]", unit.strip())[0])]
    sizes = (_lengths().get(form) for key in keys for form in (key, key.removesuffix("s")))
    return None if keys[0] in _SECONDS else next(filter(None, sizes), None)


def metres_a_second_in(unit: str | None) -> float | None:
    text = (unit or "").strip().casefold()[:80]
    parts = re.fullmatch(
        r"(.+?)(?:\s*(?:/|per)\s*([a-z]+)|[\s.*]+([a-z]+)(?:\^|\*\*)?-1)", _SPEEDS.get(text, text)
    )
    if parts is None:
        return None
    length, time = metres_in(parts[1]), _SECONDS.get(parts[2] or parts[3])
    return length / time if length and time else None
