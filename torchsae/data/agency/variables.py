"""The variables of an ACS table, and finding one by its code or label."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torchsae.data.errors import InputError, shortened

_CENSUS_CODE = re.compile(r"((?:[BCK][0-9]{5,6}[A-Z]{0,3}|DP[0-9]{2}|S[0-9]{4})(?:PR)?)_(\w+)")
_PERCENT = ("percent", "percent estimate")
_NOT_ADDITIVE_WORDS = re.compile(
    r"\b(median|mean|average|percent|percentage|per capita|rate|index|quartile|quintile)\b|%|\bpct"
)
# Detailed tables of medians, means, indexes and amounts per head, for files that have no labels.
_NOT_ADDITIVE_TABLES = re.compile(
    r"B(01002|05004|06002|06011|07002|07011|08103|08121|08503|08521|10010|12007|18140|1901[39]"
    r"|19049|1908[0-3]|1911[39]|1912[156]|19202|19215|19301|19326|2000[24]|2001[78]|21004|22008"
    r"|2301[3]|23020|240[1-4][12]|24[12]2[1-3]|25010|25018|25021|25031|25035|25037|25039|2505[789]"
    r"|25064|25071|2507[678]|25083|25088|25092|25097|25099|25103|25105|25107|25109|25111|25113"
    r"|25119|29004)"
)


@dataclass(frozen=True)
class Variable:
    """One variable, and where its cells are.

    Attributes:
        code: As the file spells it, such as "B17001_002" or "HC01_VC07". May be empty.
        label: Its headings from the outermost in. Empty if the file has no labels.
        estimate, margin: Positions that mean something to the table's layout.
        inferred_code: The Census code that its place in the table implies.
        is_certain: Whether that inference can be relied on.
    """

    code: str
    label: tuple[str, ...]
    estimate: int
    margin: int | None
    inferred_code: str = ""
    is_certain: bool = False

    def describe(self) -> str:
        """Give the code and label for a message."""
        label = repr(shortened(" > ".join(self.label), 300)) if self.label else ""
        return f"{self.code or self.inferred_code} {label}".strip()

    def meaning(self) -> tuple[str, ...]:
        """Give the label without what differs between formats: case, punctuation, "Total"."""
        words = [" ".join(re.findall(r"\w+", part.lower())) for part in self.label]
        return tuple(part for part in words if part != "total")

    def is_additive(self) -> bool:
        """Tell a count or a total from a median, a mean or a percentage, as far as can be seen."""
        code = (self.code or self.inferred_code).upper()
        if _NOT_ADDITIVE_TABLES.match(code) or re.fullmatch(r"DP\w+P", code):
            return False
        # Headings in capitals, and "200 percent of poverty level", do not describe the values.
        parts = [part for part in self.label if not part.isupper()] or [code.replace("_", " ")]
        text = re.sub(r"[0-9.]+ ?(percent|%)", "", " ".join(parts).lower())
        return not _NOT_ADDITIVE_WORDS.search(text)


class NoSuchVariableError(InputError):
    """The table lacks the variable, as opposed to having it twice."""


def split_label(label: str) -> tuple[str, ...]:
    """Split a label into headings, less the one that only says "Estimate"."""
    parts = [part.strip(" :-") for part in re.split(r"!!|; | - | > ", label)]
    parts = ["Percent" if part.lower() in _PERCENT else part for part in parts]
    return tuple(part for part in parts if part and part.lower() != "estimate")


def is_census_code(code: str) -> bool:
    """Tell whether text looks like B17001_002, DP03_0004P or S1701_C02_001."""
    return bool(_CENSUS_CODE.fullmatch(code.upper()))


def table_in_name(name: str) -> str:
    """Find the table's id in a file's name, such as B17001."""
    pattern = r"(?<![A-Z0-9])([BC][0-9]{5}[A-Z]{0,3}|DP[0-9]{2}|S[0-9]{4})(?![A-Z0-9])"
    found = re.search(pattern, name.upper())
    return found[1] if found else ""


def find(variables: Sequence[Variable], wanted: str | None, source: str) -> Variable:
    """Pick a variable by code, else by label. More than one match is an error."""
    if wanted is None:
        if len(variables) == 1:
            return variables[0]
        raise InputError(f"{source} has several variables. Choose one:{_menu(variables)}")
    for matches in _ways_to_match(wanted):
        found = [variable for variable in variables if matches(variable)]
        # A profile's percentage has the label of its count, with "Percent" before it.
        found = [v for v in found if v.label[:1] != ("Percent",)] or found
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{source}: {wanted!r} fits {len(found)} variables. "
                f"Give a code, or more of the label:{_menu(found)}"
            )
    raise NoSuchVariableError(f"{source} has no variable {wanted!r}. It has:{_menu(variables)}")


def names_inferred_code(variable: Variable, wanted: str) -> bool:
    """Tell whether `wanted` is the Census code implied by the variable's place in its table."""
    code, inferred = wanted.strip().upper().removesuffix("E"), variable.inferred_code
    if inferred.startswith("_"):
        return is_census_code(code) and code.endswith(inferred)
    return bool(inferred) and code == inferred


def _ways_to_match(wanted: str) -> list[Callable[[Variable], bool]]:
    """List the tests from the strictest to the loosest."""
    code = wanted.strip().upper()
    parts = [" ".join(part.lower().split()) for part in split_label(wanted)]

    def headings(variable: Variable) -> list[str]:
        return [" ".join(part.lower().split()) for part in variable.label]

    def in_order(variable: Variable) -> bool:
        remaining = iter(headings(variable)[:-1])
        return headings(variable)[-1:] == parts[-1:] and all(p in remaining for p in parts[:-1])

    by_code: list[Callable[[Variable], bool]] = [
        lambda v: bool(v.code) and code in (v.code.upper(), v.code.upper() + "E"),
        lambda v: names_inferred_code(v, wanted),
    ]
    by_label: list[Callable[[Variable], bool]] = [
        lambda v: headings(v) == parts,
        in_order,
        lambda v: len(parts) == 1 and f" {parts[0]} " in f" {''.join(headings(v)[-1:])} ",
    ]
    return by_code + by_label if parts else by_code


def _menu(variables: Sequence[Variable], limit: int = 12) -> str:
    lines = [f"\n  {variable.describe()}" for variable in variables[:limit]]
    rest = f"\n  and {len(variables) - limit} more" if len(variables) > limit else ""
    return "".join(lines) + rest
