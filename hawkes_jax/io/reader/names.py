"""What the name of a column says about it."""

import functools
import re
import unicodedata
from collections.abc import Iterable

from hawkes_jax._utils.time_units import UNIT_SPELLINGS, convert
from hawkes_jax.io.reader.source import BYTES

# A name says one of these if one of its words begins with it.
START = ("start", "begin", "began", "arriv", "pickup", "entry", "enter", "open", "creat", "admi")
START += ("checkin", "submit", "receiv", "debut", "inicio", "intime")
END = ("end", "stop", "finish", "depart", "dropoff", "exit", "clos", "leav", "left", "discharg")
END += ("checkout", "complet", "resol", "return", "hangup", "outtime")
TIME = {"time", "times", "timestamp", "datetime", "ts", "t", "epoch", "unix", "unixtime", "at"}
_STAY = ("duration", "stay", "dwell", "elapsed", "sojourn", "dauer", "duree", "duracion")
_STAY_NAMES = {"dur", "service", "servicetime", "sertime", "servicelength", "los", "latency"}
_STAY_NAMES |= {"seconds", "minutes", "secs", "runtime", "talktime", "handletime"}
_FILLERS = {"utc", "in", "of", "the", "event", "trip", "call", "visit", "request", "job", "session"}
# With a unit, one of these words names a length of stay. So does one of the first with "time".
_ACTIVITIES = "exec|execution|run|running|trip|ride|travel|journey|talk|handle|handling|process"
_ACTIVITIES += "|processing|charge|charging|parking|parked|connected|usage|life|down|wall|total"
_ACTIVITIES += "|service|outage|repair"
_LENGTH = re.compile(rf"(?:{_ACTIVITIES}|delay|call|session|visit|job)?(?:time|length|len|dur)?")
# These name a part of a stay, or another length altogether.
_PARTS = ("wait", "queu", "hold", "ring", "idle", "answer", "cpu", "gap", "headway", "inter")
_PARTS += ("since", "until", "ago", "limit", "timeout", "offset", "zone", "requested", "estimat")
_PARTS += ("expect", "plan", "sched", "remain", "max", "first", "before", "after", "late", "ttl")
_NOT_LENGTHS = {"per", "age", "km", "m", "kw", "rate", "speed", "price", "cost", "count", "tz"}
_LABELS = {"id", "type", "code", "no", "number", "zip", "year", "month", "index", "status"}
_LABELS |= {"lat", "latitude", "lon", "lng", "longitude"}
# Alone, these are as often the hour of the day, a minimum or an initial as they are a unit.
_DOUBTFUL = {"ns", "us", "s", "min", "h", "d", "w", "second", "minute", "hour", "hr", "day", "week"}
_CODE_PAGES = ("utf-8", *(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)))
_FORMAT = re.compile(r"[(\[].*[)\]]|.*(yy|dd|hh|mm:|am/pm|iso.?8601).*|utc|gmt|text|string", re.I)


@functools.lru_cache(maxsize=8192)
def words(name: str) -> tuple[str, ...]:
    """The words of a name in any style, in lower case and without accents."""
    bare = "".join(c for c in unicodedata.normalize("NFD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower()
    verbs = r"(check|drop|pick|hang|\b(?:log|sign|plug|take))[\W_]*(in|out|off|up|on\b)"
    joined = re.sub(verbs, r"\1\2", spaced.replace("_", " "))
    parted = re.sub(r"(?<=time|tion)(ms|secs?|seconds|mins?|minutes|hrs|hours)\b", r" \1", joined)
    return tuple(re.findall(r"[^\W_]+", parted))


def says(name: str, stems: tuple[str, ...]) -> bool:
    """Whether a word of the name begins with one of the stems."""
    return any(word.startswith(stems) for word in words(name))


def named_unit(name: str, others: Iterable[str] = ()) -> str | None:
    """The unit of time in a name such as "duration_ms", "Hours of stay" or "Min Delay".

    "min" is no unit if one of the `others` is the same name with "max".
    """
    found = words(name)
    twin = tuple("max" if word == "min" else word for word in found)
    if "min" in found and any(words(other) == twin for other in others):
        found = tuple(word for word in found if word != "min")
    *rest, last = found or [""]
    plain = [word for word in rest if word in UNIT_SPELLINGS and word not in _DOUBTFUL]
    leading = rest[:1] if rest[:1] == ["min"] and not is_time(" ".join(found[1:])) else []
    return next((UNIT_SPELLINGS[w] for w in (last, *plain, *leading) if w in UNIT_SPELLINGS), None)


def seconds_in(name: str) -> float:
    """The seconds in the unit that a name gives, or 1."""
    return convert(1.0, named_unit(name) or "s", "s")


def own_words(name: str) -> list[str]:
    """The words of a name without its unit and without fillers."""
    found = list(words(name))
    if len(found) > 1 and found[-1] in UNIT_SPELLINGS:
        found.pop()
    # "in" fills "duration in s", but not "time in".
    kept = {"in"} if len(found) == len(words(name)) else set()
    return [word for word in found if word not in _FILLERS - kept]


def is_label(name: str) -> bool:
    """Whether numbers under the name tell things apart and measure nothing."""
    return bool(_LABELS & set(words(name))) or name.endswith("ID")


def is_stay(name: str) -> bool:
    """Whether the name is that of a length of stay."""
    found = own_words(name)
    joined = "".join(found)
    named = any(stem in joined for stem in _STAY) or joined in _STAY_NAMES
    return named and not {"id", "type", "code"} & set(found)


def is_part(name: str) -> bool:
    """Whether the name is that of a wait, a limit or another length that is not the stay."""
    return any(word.startswith(_PARTS) and word != "latency" for word in words(name))


def is_length(name: str) -> bool:
    """Whether the name is that of a length of time, such as "Run Time", and not of a clock."""
    joined = "".join(own_words(re.sub(r"\(.*\)", "", name)))
    return is_stay(name) or bool(re.fullmatch(rf"(?:{_ACTIVITIES})time|.*length", joined))


def length_merit(name: str, others: Iterable[str], *, bare: bool) -> int:
    """2 for a name like "exec_time_seconds", 1 for one with a unit alone, and 0 for any other.

    `bare` numbers need a unit in the name.
    """
    found = words(name)
    rest = [word for word in found if word not in UNIT_SPELLINGS and word not in ("in", "of")]
    if is_part(name) or says(name, START + END) or _NOT_LENGTHS & set(found):
        return 0
    if not bare:
        return 2 * is_length(name)
    if (unit := named_unit(name, others)) is None or {"timestamp", "epoch", "unix"} & set(found):
        return 0
    if "response" in rest:  # That of a server is the stay, and that of a crew is a wait.
        return 2 * (unit in ("ms", "us"))
    telling = bool(rest) and all(_LENGTH.fullmatch(word) for word in rest)
    if set(found) & (set(UNIT_SPELLINGS) - _DOUBTFUL):
        return 1 + telling
    # "call_hour" is a part of a date.
    return 2 * (telling and not {"minute", "hour", "hr", "day", "week", "second"} & set(found))


def is_time(name: str) -> bool:
    """Whether the name is that of a time and nothing else, unlike "start_station"."""
    found = [word for word in own_words(name) if word != "in"]
    return bool(found) and all(word in TIME or word.startswith(START + END) for word in found)


def is_unit(cell: str) -> bool:
    """Whether a cell gives a unit or a format, as those under a header may."""
    return cell.lower() in UNIT_SPELLINGS or _FORMAT.fullmatch(cell) is not None


def is_same(wanted: str, name: str) -> bool:
    """Whether two names differ only in letter case, spacing, or the code page of the second."""

    def key(text: str) -> str:
        return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", text).casefold()).strip()

    spellings = [name]
    if not wanted.isascii():
        spellings += [name.encode(BYTES, "replace").decode(page, "replace") for page in _CODE_PAGES]
    return key(wanted) in map(key, spellings)
