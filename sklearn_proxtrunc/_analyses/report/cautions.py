"""The warnings: each kind of trouble once, with its worst case, in order of weight."""

from collections import Counter

from ..._utils.concerns import Concern, Kind
from ..._utils.validation import join_words
from .brief import Brief, Caution

# The kinds of warning, by how far they could move the answer. Any other only bears on an interval.
_WEIGHTS = {
    "It could bias the answer": (
        *("censored causes", "split rows", "collapse", "short follow-up", "censoring weights"),
        *(Kind.CHECK, "weak proxies", Kind.RESIDUAL_PROXY, "missing code", "blind imputer"),
        *(Kind.LOSS_BEFORE_ENTRY, Kind.PREDICTIONS_DIFFER, "imbalance", "ties", "floor"),
        *("subgroup enters late", "subgroup leaves early", "late entrants", "cap"),
        *("imputed without groups", "mostly missing", "strata as baselines"),
    ),
    "It makes the answer unsteady": (
        *("few left", "no convergence", "Cox bridge", "runaway", "early risk sets"),
        *("few subjects", "thin spline"),
    ),
    "It concerns small groups or rare categories": ("small groups",),
    "It concerns a few subjects' labels": ("lookalikes", "lookalike categories", "stray label"),
}
# Each family's kinds are signs of one trouble, and so make one warning.
_FAMILIES = {
    "few subjects": (
        *("above 1", "one subject", "one survivor", Kind.INFLATED, "rising", "very late entry"),
        "heavy tails",
    ),
    "small groups": (
        *("few events in a group", "scarce level", "few clusters in a group", "impossible mean"),
        *("lone category", "idle strata"),
    ),
}
_OF_INTERVALS = "It bears on an interval"
_ORDER = [*list(_WEIGHTS)[:2], _OF_INTERVALS, *list(_WEIGHTS)[2:]]
_MAX_FINDINGS = 3  # in one warning


def list_warnings(brief: Brief) -> list[str]:
    """Write each kind of trouble once, with where it applies. The weightiest come first.

    One that touches only another method cannot move the answer, and so comes last.
    """
    by_kind: dict[tuple[str, str], list[Caution]] = {}
    for caution in brief.record.cautions:
        concern = caution.concern
        if not _is_told_elsewhere(concern):
            check = concern.subject.split()[0] if concern.kind == Kind.CHECK else ""
            by_kind.setdefault((_family(concern), check), []).append(caution)

    def rank(key: tuple[str, str]) -> tuple[bool, int, int]:
        is_own = any(one.method == brief.name for one in by_kind[key])
        return not is_own, *_weigh(key[0])

    ranked = sorted(by_kind, key=rank)
    return [_write_warning(brief, by_kind[key], _ORDER[_weigh(key[0])[0]]) for key in ranked]


def _is_told_elsewhere(concern: Concern) -> bool:
    """Say whether the table of subjects tells of it, or the part on groups that are left out."""
    return concern.kind == "no follow-up" or concern.key[:2] == ("stray label", "by")


def _family(concern: Concern) -> str:
    names = {concern.kind, f"{concern.kind} {concern.subject}"}
    return next((family for family, kinds in _FAMILIES.items() if names & set(kinds)), concern.kind)


def _weigh(kind: str) -> tuple[int, int]:
    for effect, kinds in _WEIGHTS.items():
        if kind in kinds:
            return _ORDER.index(effect), kinds.index(kind)
    return _ORDER.index(_OF_INTERVALS), 0


def _write_warning(brief: Brief, cautions: list[Caution], effect: str) -> str:
    """Give each finding with whose it is, and then wherever else the trouble arose."""
    cautions = sorted(cautions, key=lambda one: (one.method != brief.name, one.group != ""))
    by_subject: dict[tuple[str, str], list[Caution]] = {}
    for caution in cautions:
        by_subject.setdefault((caution.concern.kind, caution.concern.subject), []).append(caution)
    # Each kind of sign is told once before any is told again for another column.
    n_told: Counter[str] = Counter()
    turns = {}
    for kind, subject in by_subject:
        turns[kind, subject] = n_told[kind]
        n_told[kind] += 1

    said = []
    told = set()
    for key in sorted(turns, key=turns.__getitem__)[:_MAX_FINDINGS]:
        sentence, whose = _tell_worst(brief, by_subject[key])
        said.append(sentence)
        told |= {(one.method, one.group) for one in whose}
    if cautions[0].method != brief.name:
        effect = effect.replace("the answer", "that method's answer")
    said = [*dict.fromkeys(said), f"{effect}."]
    if rest := [one for one in cautions if (one.method, one.group) not in told]:
        said.append(f"It also arose for: {_name_places(rest)}.")
    if all(one.part for one in cautions):
        said.append(f"It touches: {'; '.join(dict.fromkeys(one.part for one in cautions))}.")
    return " ".join(said)


def _tell_worst(brief: Brief, alike: list[Caution]) -> tuple[str, list[Caution]]:
    """Give the worst finding of the first method, and the cautions that have just those figures."""
    own = [one for one in alike if one.method == alike[0].method]
    texts = [brief.words.finding(one.concern.finding or one.concern.message) for one in own]
    sizes = [one.concern.size for one in own if one.concern.size is not None]
    can_rank = len(sizes) == len(own)
    text = texts[sizes.index(max(sizes)) if can_rank else 0]
    whose = [one for one, its in zip(own, texts, strict=True) if its == text]
    place = _name_places(whose)
    if len(whose) < len(own):
        place += ", its worst case" if can_rank else ", one of its cases"
    return f"{text.removesuffix('.')} ({place}).", whose


def _name_places(cautions: list[Caution]) -> str:
    places = []
    for method in dict.fromkeys(one.method for one in cautions):
        groups = dict.fromkeys(one.group or "everyone" for one in cautions if one.method == method)
        places.append(f"{method}, for {join_words(list(groups))}")
    return "; ".join(places)
