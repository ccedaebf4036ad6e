"""What the name of a column says about it."""

import re
import unicodedata

from hawkes_jax.data.files.source import BYTES
from hawkes_jax.numerics.clock import UNIT_SPELLINGS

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
_CODE_PAGES = ("utf-8", *(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)))
_FORMAT = re.compile(r"[(\[].*[)\]]|.*(yy|dd|hh|mm:|am/pm|iso.?8601).*|utc|gmt|text|string", re.I)


def words(name: str) -> list[str]:
    """The words of a name in any style, in lower case and without accents."""
    bare = "".join(c for c in unicodedata.normalize("NFD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower()
    joined = re.sub(r"(check|drop|pick|hang)[\W_]*(in|out|off|up)", r"\1\2", spaced)
    return re.findall(r"[^\W_]+", joined)


def says(name: str, stems: tuple[str, ...]) -> bool:
    """Whether a word of the name begins with one of the stems."""
    return any(word.startswith(stems) for word in words(name))


def named_unit(name: str) -> str | None:
    """The unit of time in a name such as "duration_ms", "Stay (minutes)" or "Hours of stay"."""
    *rest, last = words(name) or [""]
    plural = [word for word in rest if len(word) > 3 and word in UNIT_SPELLINGS and word[-1] == "s"]
    return UNIT_SPELLINGS.get(last) or (UNIT_SPELLINGS[plural[0]] if plural else None)


def own_words(name: str) -> list[str]:
    """The words of a name without its unit and without fillers."""
    found = words(name)
    if len(found) > 1 and found[-1] in UNIT_SPELLINGS:
        found.pop()
    return [word for word in found if word not in _FILLERS]


def is_stay(name: str) -> bool:
    """Whether the name is that of a length of stay."""
    found = own_words(name)
    is_label = bool({"id", "type", "code"} & set(found))
    joined = "".join(found)
    return not is_label and (any(stem in joined for stem in _STAY) or joined in _STAY_NAMES)


def is_time(name: str) -> bool:
    """Whether the name is that of a time and nothing else, unlike "start_station"."""
    found = own_words(name)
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
