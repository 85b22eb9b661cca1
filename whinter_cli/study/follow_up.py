"""Reads a time to an event, and checks that its columns mean what the options say."""

import logging
import re

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.io.tables.numbers import is_missing, looks_numeric
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes, number_column
from whinter_cli.lmm.cox import FollowUp
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.data import SampleOptions

log = logging.getLogger(__name__)

#: Words that say by themselves whether a time ended in the event.
ENDED = {"dead", "death", "died", "deceased", "event", "failed", "failure", "case", "affected"}
ENDED |= {"relapse", "relapsed", "recurred", "recurrence", "progressed", "progression"}
CENSORED = {"alive", "living", "survived", "censored", "censor", "lost", "control", "unaffected"}
CENSORED |= {"noevent", "eventfree", "diseasefree", "losttofollowup", "remission", "healthy"}
#: Words that only answer the column's own question.
ANSWERS = {"yes": "1", "y": "1", "true": "1", "t": "1", "no": "0", "n": "0", "false": "0", "f": "0"}
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d|\d\d?[-/. ]?[A-Za-z]{3,9}[-/. ]?\d\d")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_OF_CENSORING = re.compile(r"cnsr|cens|alive|living|surviv(ed|or)")
_OF_EVENTS = re.compile(r"event|dead|death|died|deceased|relapse|recur|progress")
#: A column of follow-up by its name alone, and one that may be if a status stands beside it.
_SURELY_TIME = re.compile(
    r"^(time|days|months|years|aval|futime|os|pfs|dfs)$|surviv|follow.?up|onset|\btte\b"
    r"|(time|days|months|years).?to.?(event|death|last|relapse|diag|prog|recur)"
)
_MAYBE_TIME = re.compile(r"time|days|weeks|months|years|duration")
#: Times that are lacking bias a study if their share among the censored is higher by this much.
UNEVEN = 0.1


def read_follow_up(
    table: Table, trait: str, options: SampleOptions, codes: MissingCodes
) -> tuple[Floats, FollowUp]:
    """1 for an event, 0 for a censored time, and NaN where a column is missing. It has no strata
    yet."""
    label = f"{table.source.name}, column '{trait}'"
    times = _times(table, trait, codes)
    option = "--event" if options.event else "--censored"
    status = table.require(options.event or options.censored or "", option)
    if status == trait:
        raise InputError(
            f"{label}: is both the time and {option}. Name the time with --pheno-name."
        )
    events = _events(table, status, option, codes)
    _review_lacking(label, times, events)
    entries = np.full(len(times), -np.inf)
    if options.entry:
        entries = _times(table, table.require(options.entry, "--entry"), codes)
        if len(late := np.flatnonzero(entries > times)):
            raise InputError(
                f"{label}: is before the --entry of {counted(len(late), 'sample')}, such as"
                f" {table.samples.label(late[0])}. Give both on one scale, such as age, and leave"
                " out those whose event came before they entered."
            )
        if np.any((entries == times) & (events == 1)):
            log.info("%s: some events are at the time of entry, which so counts as at risk", label)
            entries = np.nextafter(entries, -np.inf)
    events = np.where(np.isnan(times) | np.isnan(entries), np.nan, events)
    return events, FollowUp(times, entries, np.zeros(len(times), np.int64))


def _times(table: Table, name: str, codes: MissingCodes) -> Floats:
    label = f"{table.source.name}, column '{name}'"
    (cells,) = table.columns([name])
    given = {cell for cell in set(codes.blank(cells)) if not is_missing(cell)}
    if any(map(_DATE.match, given)) or (given and all(map(_COMPACT_DATE.fullmatch, given))):
        raise InputError(
            f"{label}: holds dates, such as {max(given)[:30]}. Give each sample's duration instead,"
            " such as its age or the time since its diagnosis."
        )
    times = number_column(table, name, cells, codes, " (--pheno-name picks another column)")
    if np.any(times < 0):
        raise InputError(
            f"{label}: has the negative time {np.nanmin(times):g}. Correct it, or name it with"
            " --missing-code."
        )
    if given and 1900 < np.nanmin(times, initial=1e9) <= np.nanmax(times, initial=0) < 2100:
        log.warning(f"{label}: looks like calendar years. If so, give a duration in their place.")
    return times


def _events(table: Table, name: str, option: str, codes: MissingCodes) -> Floats:
    label = f"{table.source.name}, column '{name}'"
    cells = codes.blank(table.columns([name])[0])
    words = {cell for cell in set(cells) if not (is_missing(cell) or looks_numeric(cell))}
    meanings = {word: _meaning(word) for word in words}
    if words and all(meanings.values()):
        said = listed([f"{word} as {each}" for word, each in sorted(meanings.items())])
        log.info("%s: read %s, where 1 is an event and 0 a censored time", label, said)
        return number_column(table, name, [meanings.get(cell, cell) for cell in cells], codes)
    marked = "an event and 0 for a censored time, as also for a competing event"
    if option == "--censored":
        marked = "a censored time, as also for a competing event, and 0 for an event"
    if unknown := sorted(word for word in words if word.lower() not in ANSWERS):
        unclear = [word[:40] for word in unknown if not meanings[word]] or unknown
        raise InputError(f"{label}: has the status '{unclear[0]}'. Write 1 for {marked}.")
    values = number_column(table, name, [ANSWERS.get(cell.lower(), cell) for cell in cells], codes)
    seen = set(np.unique(values[~np.isnan(values)]).tolist())
    if option == "--event" and 2 in seen and seen <= {1, 2}:
        log.info("%s: read as 2 for an event and 1 for a censored time", label)
        values -= 1
    elif option == "--censored" and 0 in seen and all(each in range(20) for each in seen):
        values = np.sign(values)  # A trial may number its reasons for censoring.
    elif not seen <= {0, 1}:
        shown = listed([f"{value:g}" for value in sorted(seen)])
        raise InputError(f"{label}: has the values {shown}. Write 1 for {marked}.")
    is_of_censoring = bool(_OF_CENSORING.search(name.lower()))
    if option == "--event" and is_of_censoring:
        log.warning(
            f"{label}: 1 is read as an event, though its name suggests that 1 is a censored time."
            " If so, pass it to --censored in place of --event."
        )
    elif option == "--censored" and not is_of_censoring and _OF_EVENTS.search(name.lower()):
        log.warning(
            f"{label}: 1 is read as a censored time, though its name suggests that 1 is an event."
            " If so, pass it to --event in place of --censored."
        )
    return values if option == "--event" else 1 - values


def _meaning(word: str) -> str:
    """1 or 0 for such as Dead or 1:DECEASED, and nothing for a word that does not tell."""
    parts = {re.sub("[^a-z]", "", part) for part in word.lower().split("/")}
    return "1" if parts <= ENDED else "0" if parts <= CENSORED else ""


def _review_lacking(label: str, times: Floats, events: Floats) -> None:
    censored, ended = (np.isnan(times[events == status]) for status in (0, 1))
    if len(censored) and censored.all():
        raise InputError(
            f"{label}: has no time for any of the {len(censored):,} censored samples, so only those"
            " with an event would be analysed. Give each the time at which it was last seen."
        )
    if len(censored) and len(ended) and abs(censored.mean() - ended.mean()) > UNEVEN:
        log.warning(
            f"{label}: has no time for {censored.mean():.0%} of the censored samples and"
            f" {ended.mean():.0%} of those with an event. Leaving those out biases the hazard"
            " ratios, so give each the time of its event, or at which it was last seen."
        )


def review_end(label: str, y: Floats, follow_up: FollowUp) -> None:
    """Those whom the end of a study finds still at risk share its last time, and are censored."""
    is_last = follow_up.times == follow_up.times.max()
    if is_last.mean() >= UNEVEN and y[is_last].all() and not y[~is_last].all():
        log.warning(
            f"{label}: all {is_last.sum():,} samples with the longest time are read as events,"
            " though those are usually censored. Check which of --event and --censored is right."
        )


def review_measurement(table: Table, trait: str, others: list[str]) -> None:
    """Warn if a trait that is analysed as a measurement looks like a time to an event. `others` are
    the columns that could hold its status."""
    is_sure = bool(_SURELY_TIME.search(trait.lower()))
    if not (is_sure or _MAYBE_TIME.search(trait.lower())):
        return
    named = re.compile(f"status|{_OF_CENSORING.pattern}|{_OF_EVENTS.pattern}")
    for name in sorted(others, key=lambda name: not named.search(name.lower())):
        if name == trait or others.count(name) > 1 or not (is_sure or named.search(name.lower())):
            continue
        if len({cell for cell in set(table.columns([name])[0]) if not is_missing(cell)}) == 2:
            log.warning(
                f"{table.source.name}: '{trait}' is analysed as a measurement, but looks like a"
                f" time to an event whose status is '{name}'. If some of its times are censored,"
                " name their column with --event or --censored."
            )
            return


def is_named_as_time(name: str) -> bool:
    return bool(_SURELY_TIME.search(name.lower()) or _MAYBE_TIME.search(name.lower()))
