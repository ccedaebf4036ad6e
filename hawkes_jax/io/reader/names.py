"""What the name of a column says about it, and which two names are a start and its end."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from hawkes_jax._utils.time_units import UNIT_SPELLINGS, convert
from hawkes_jax.io.reader.source import BYTES

# Only so many characters of a name are looked at, which bounds the time that it takes.
LONGEST_NAME = 200
# Stems: a word matches one if it begins with it.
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
_PARTIAL = ("wait", "queu", "hold", "ring", "idle", "answer", "cpu", "gap", "headway", "inter")
_PARTIAL += ("since", "until", "ago", "limit", "timeout", "offset", "zone", "requested", "estimat")
_PARTIAL += ("expect", "plan", "sched", "remain", "max", "first", "before", "after", "late", "ttl")
_NOT_LENGTHS = {"per", "age", "km", "m", "kw", "rate", "speed", "price", "cost", "count", "tz"}
_LABELS = {"id", "type", "code", "no", "number", "zip", "year", "month", "index", "status"}
_LABELS |= {"lat", "latitude", "lon", "lng", "longitude"}
# Alone, these are as often the hour of the day, a minimum or an initial as they are a unit.
_AMBIGUOUS_UNITS = {
    "ns",
    "us",
    "s",
    "min",
    "h",
    "d",
    "w",
    "second",
    "minute",
    "hour",
    "hr",
    "day",
    "week",
}
_CODE_PAGES = ("utf-8", *(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)))
_FORMAT = re.compile(r"[(\[].*[)\]]|.*(yy|dd|hh|mm:|am/pm|iso.?8601).*|utc|gmt|text|string", re.I)


@functools.lru_cache(maxsize=8192)
def words(name: str) -> tuple[str, ...]:
    """The words of a name in any style, in lower case and without accents."""
    letters = unicodedata.normalize("NFD", name[:LONGEST_NAME])
    bare = "".join(c for c in letters if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower()
    verbs = r"(check|drop|pick|hang|\b(?:log|sign|plug|take))[\W_]*(in|out|off|up|on\b)"
    joined = re.sub(verbs, r"\1\2", spaced.replace("_", " "))
    parted = re.sub(r"(?<=time|tion)(ms|secs?|seconds|mins?|minutes|hrs|hours)\b", r" \1", joined)
    return tuple(re.findall(r"[^\W_]+", parted))


def has_stem(name: str, stems: tuple[str, ...]) -> bool:
    """Whether a word of the name begins with one of the stems."""
    return any(word.startswith(stems) for word in words(name))


def named_unit(name: str, others: Iterable[str] = ()) -> str | None:
    """The unit of time in a name such as "duration_ms", "Hours of stay" or "Min Delay".

    "min" is no unit if one of the `others` is the same name with "max".
    """
    tokens = words(name)
    twin = tuple("max" if word == "min" else word for word in tokens)
    if "min" in tokens and any(words(other) == twin for other in others):
        tokens = tuple(word for word in tokens if word != "min")
    *rest, last = tokens or [""]
    plain = [word for word in rest if word in UNIT_SPELLINGS and word not in _AMBIGUOUS_UNITS]
    leading = rest[:1] if rest[:1] == ["min"] and not is_time(" ".join(tokens[1:])) else []
    return next((UNIT_SPELLINGS[w] for w in (last, *plain, *leading) if w in UNIT_SPELLINGS), None)


def seconds_in(name: str) -> float:
    """The seconds in the unit that a name gives, or 1."""
    return convert(1.0, named_unit(name) or "s", "s")


def own_words(name: str) -> list[str]:
    """The words of a name without its unit and without fillers."""
    tokens = list(words(name))
    if len(tokens) > 1 and tokens[-1] in UNIT_SPELLINGS:
        tokens.pop()
    # "in" fills "duration in s", but not "time in".
    kept = {"in"} if len(tokens) == len(words(name)) else set()
    return [word for word in tokens if word not in _FILLERS - kept]


def is_label(name: str) -> bool:
    """Whether numbers under the name tell things apart and measure nothing."""
    return bool(_LABELS & set(words(name))) or name.endswith("ID")


def is_stay(name: str) -> bool:
    """Whether the name is that of a length of stay."""
    tokens = own_words(name)
    joined = "".join(tokens)
    named = any(stem in joined for stem in _STAY) or joined in _STAY_NAMES
    return named and not {"id", "type", "code"} & set(tokens)


def is_partial_length(name: str) -> bool:
    """Whether the name is that of a wait, a limit or another length that is not the stay."""
    return any(word.startswith(_PARTIAL) and word != "latency" for word in words(name))


def is_length(name: str) -> bool:
    """Whether the name is that of a length of time, such as "Run Time", and not of a clock."""
    joined = "".join(own_words(re.sub(r"\(.*\)", "", name)))
    return is_stay(name) or bool(re.fullmatch(rf"(?:{_ACTIVITIES})time|.*length", joined))


def length_score(name: str, others: Iterable[str], *, bare: bool) -> int:
    """2 for a name like "exec_time_seconds", 1 for one with a unit alone, and 0 for any other.

    `bare` numbers need a unit in the name.
    """
    tokens = words(name)
    rest = [word for word in tokens if word not in UNIT_SPELLINGS and word not in ("in", "of")]
    if is_partial_length(name) or has_stem(name, START + END) or _NOT_LENGTHS & set(tokens):
        return 0
    if not bare:
        return 2 * is_length(name)
    if (unit := named_unit(name, others)) is None or {"timestamp", "epoch", "unix"} & set(tokens):
        return 0
    if "response" in rest:  # That of a server is the stay, and that of a crew is a wait.
        return 2 * (unit in ("ms", "us"))
    telling = bool(rest) and all(_LENGTH.fullmatch(word) for word in rest)
    if set(tokens) & (set(UNIT_SPELLINGS) - _AMBIGUOUS_UNITS):
        return 1 + telling
    # "call_hour" is a part of a date.
    return 2 * (telling and not {"minute", "hour", "hr", "day", "week", "second"} & set(tokens))


def is_time(name: str) -> bool:
    """Whether the name is that of a time and nothing else, unlike "start_station"."""
    tokens = [word for word in own_words(name) if word != "in"]
    return bool(tokens) and all(word in TIME or word.startswith(START + END) for word in tokens)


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


# Stems of a start and of its counterparts. Where two pairs fit equally well, the earlier is taken.
# A stem of up to three letters, or one that ends in "$", must be a whole word.
_PAIRS = [
    (start.split(), end.split())
    for start, end in (
        ("pickup", "dropoff"),
        ("admi", "disch"),
        ("start begin began", "end ended ending ende$ stop finish complet terminat restor"),
        ("arriv arr", "depart dep leav left"),
        ("depart dep takeoff", "arriv arr return land"),
        ("entry enter entrance", "exit leav left"),
        ("checkin", "checkout"),
        ("checkout borrow rent hire loan unlock", "checkin return lock"),
        ("login logon signin signon", "logout logoff signout signoff"),
        ("connect conn$ plugin", "disconn plugout unplug"),
        ("open", "clos resol"),
        ("creat launch provision", "delet destroy terminat remov clos resol"),
        ("alarm receiv report", "clear availab clos resol restor"),
        ("submit request", "complet finish clos resol"),
        ("dispatch", "clear availab"),
        ("outage fail down$", "restor recover repair up"),
        ("in", "out"),
        ("on", "off"),
        ("from since", "to until till"),
        ("debut inicio inizio", "fin fim fine$ final$ termin"),
        ("entrada ingreso entree", "salida saida egreso sortie"),
        ("retiro origen", "arribo destino"),
        ("von", "bis"),
    )
]
_DATE = TIME | {"date", "day", "dt", "tm", "dttm", "stamp", "local", "gmt", "clock"}
_DATE |= {"datum", "zeit", "uhrzeit", "fecha", "hora", "heure", "data", "de"}
_AFFIX = re.compile(r"^(?:date|time)+(?=..)|(?<=..)(?:date|time|stamp|dttm|datum|zeit)+$")
# These mark a time that was planned, or one of the record and not of the stay.
_SECONDARY = ("due", "target", "expect", "sched", "plan", "estimat", "updat", "modif", "deadline")
_SECONDARY += ("birth", "expir")


class Pairing(NamedTuple):
    """How well two names pair up; less is better. `others` counts their further words."""

    unlike: bool
    others: int
    rank: int


@functools.lru_cache(maxsize=4096)
def subject(name: str) -> frozenset[str]:
    """The words of a name other than "date", "time" and the like."""
    return frozenset(_AFFIX.sub("", word) for word in own_words(name) if word not in _DATE) - {""}


def _words_with_stems(name: str, stems: list[str]) -> frozenset[str]:
    def fits(word: str, stem: str) -> bool:
        if len(stem) <= 3 or stem.endswith("$"):
            return word == stem.rstrip("$")
        return stem in word if len(stem) > 4 else word.startswith(stem)

    return frozenset(word for word in subject(name) if any(fits(word, stem) for stem in stems))


def counterparts(start: str, end: str) -> Pairing | None:
    """Whether two names are those of a start and its end, such as "login" and "logout"."""
    for rank, (starts, ends) in enumerate(_PAIRS):
        opening = _words_with_stems(start, starts) - _words_with_stems(start, ends)
        if opening and (closing := _words_with_stems(end, ends)):
            one, other = subject(start) - opening, subject(end) - closing
            return Pairing(bool(one and other and one != other), len(one) + len(other), rank)
    # As in "incident" and "incident closed".
    extra = subject(end) - subject(start)
    if subject(start) and subject(start) < subject(end) and all(w.startswith(END) for w in extra):
        return Pairing(True, 99, len(_PAIRS))
    return None


def may_end(name: str) -> bool:
    """Whether a name can only be that of an end, such as "restored"."""
    closes = any(_words_with_stems(name, ends) for _, ends in _PAIRS)
    also_starts = ["arriv", "arr", "checkin", "availab", "to", "up", "lock"]
    return closes and not _words_with_stems(name, also_starts)


def is_secondary(name: str) -> bool:
    """Whether a name is like "due date" or "last updated"."""
    return any(word.startswith(_SECONDARY) for word in own_words(name))


def may_be_timestamp(name: str) -> bool:
    """Whether numbers under a name could be one end of a stay, unlike "start_station"."""
    tokens = own_words(name)
    timed = any(word in _DATE or _AFFIX.search(word) for word in tokens)
    paired = any(_words_with_stems(name, starts + ends) for starts, ends in _PAIRS)
    return paired and (timed or (len(tokens) == 1 and len(tokens[0]) > 4))
