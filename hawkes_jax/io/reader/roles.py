"""The pairs of words with which logs name the two ends of a stay."""

import functools
import re
from typing import NamedTuple

from hawkes_jax.io.reader.names import END, TIME, own_words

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
_ASIDE = ("due", "target", "expect", "sched", "plan", "estimat", "updat", "modif", "deadline")
_ASIDE += ("birth", "expir")


class Fit(NamedTuple):
    """How well two names pair up; less is better. `others` counts their further words."""

    unlike: bool
    others: int
    rank: int


@functools.lru_cache(maxsize=4096)
def subject(name: str) -> frozenset[str]:
    """The words of a name other than "date", "time" and the like."""
    return frozenset(_AFFIX.sub("", word) for word in own_words(name) if word not in _DATE) - {""}


def _saying(name: str, stems: list[str]) -> frozenset[str]:
    def fits(word: str, stem: str) -> bool:
        if len(stem) <= 3 or stem.endswith("$"):
            return word == stem.rstrip("$")
        return stem in word if len(stem) > 4 else word.startswith(stem)

    return frozenset(word for word in subject(name) if any(fits(word, stem) for stem in stems))


def counterparts(start: str, end: str) -> Fit | None:
    """Whether two names are those of a start and its end, such as "login" and "logout"."""
    for rank, (starts, ends) in enumerate(_PAIRS):
        opening = _saying(start, starts) - _saying(start, ends)
        if opening and (closing := _saying(end, ends)):
            one, other = subject(start) - opening, subject(end) - closing
            return Fit(bool(one and other and one != other), len(one) + len(other), rank)
    # As in "incident" and "incident closed".
    extra = subject(end) - subject(start)
    if subject(start) and subject(start) < subject(end) and all(w.startswith(END) for w in extra):
        return Fit(True, 99, len(_PAIRS))
    return None


def has_role(name: str) -> bool:
    """Whether a name has a word of any pair."""
    return any(_saying(name, starts + ends) for starts, ends in _PAIRS)


def may_end(name: str) -> bool:
    """Whether a name can only be that of an end, such as "restored"."""
    closes = any(_saying(name, ends) for _, ends in _PAIRS)
    return closes and not _saying(name, ["arriv", "arr", "checkin", "availab", "to", "up", "lock"])


def is_aside(name: str) -> bool:
    """Whether a name is like "due date" or "last updated"."""
    return any(word.startswith(_ASIDE) for word in own_words(name))


def is_timed(name: str) -> bool:
    """Whether numbers under a name could be one end of a stay, unlike "start_station"."""
    found = own_words(name)
    timed = any(word in _DATE or _AFFIX.search(word) for word in found)
    return has_role(name) and (timed or (len(found) == 1 and len(found[0]) > 4))
