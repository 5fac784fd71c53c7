"""From a column of cells to numbers, or to words."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from genem._cli import spelling
from genem._cli.spelling import OTHER_MARK, TWO_WAYS
from genem._cli.text import Note
from genem._core.errors import InputError, listed


@dataclass(frozen=True)
class Column:
    cells: pl.Series  # as in the file, under the column's name
    lines: list[int]

    @cached_property
    def kind(self) -> str:
        """Numbers stay "numbers" among many copies of a few words, so that those are reported."""
        cells = self._tidy
        bare = cells.str.replace(spelling.SYMBOLS, "")
        numeric = bare.str.contains("|".join(map(spelling.number_pattern, OTHER_MARK)))
        if not cells.count():
            return "empty"
        most = 2 * numeric.sum() >= cells.count()
        varied = cells.filter(numeric).n_unique() > cells.filter(~numeric).n_unique()
        return "numbers" if most or varied else "text"

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell must have."""
        valid = self._valid
        proven = {m for m, other in OTHER_MARK.items() if (valid[m] & ~valid[other]).any()}
        return proven if self.kind == "numbers" else set()

    @property
    def has_commas(self) -> bool:
        return self.kind == "numbers" and self._tidy.str.contains(",", literal=True).any()

    def numbers(self, decimal: str | None, usual: str | None, note: Note) -> pl.Series:
        """`decimal` is the user's word, and `usual` what the rest of the file suggests."""
        either = self._valid["."] | self._valid[","]
        hint = " If it is a name, give its line as --header." * (not either[:1].all())
        self._refuse(~either, f"is not a number. Correct or empty it, or choose --columns.{hint}")
        mark = decimal or self._mark(usual)
        self._refuse(~self._valid[mark], f"is not a number with the decimal mark {mark!r}.")
        values = self._plain(mark).cast(pl.Float64)
        self._refuse(values.is_infinite(), "is too large a number.")
        if not decimal and (grouped := self._tidy.str.contains(f"[{OTHER_MARK[mark]}' ]")).any():
            note(f"{self._cell(grouped)} is read as {values.filter(grouped)[0]:.15g}.")
        if self._symbol:
            note(f"Column {self.cells.name!r} is read without its {self._symbol!r}.")
        return values

    def words(self, note: Note) -> pl.Series:
        words = self._without(spelling.MISSING_TEXT).str.normalize("NFC")
        if self.kind == "numbers":  # 2.0 is the category 2
            words = self._without(spelling.MISSING).str.replace(r"^([0-9]+)[.,]0{1,2}$", "$1")
        levels = words.drop_nulls().unique().sort()
        loosely = levels.str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
        if alike := levels.filter(loosely.is_duplicated()).to_list():
            note(f"In {self.cells.name!r}, these count as different: {listed(map(repr, alike))}.")
        return words

    def copy(self, usual: str | None) -> pl.Series:
        """For output: the file's own digits, with a point. What is in doubt stays as it was."""
        marks = self.marks or ({usual} if usual else set())
        if self.kind != "numbers" or len(marks) != 1 or self._symbol:
            return self.cells
        (mark,) = marks
        return self._plain(mark).zip_with(self._valid[mark].fill_null(True), self.cells)

    def _mark(self, usual: str | None) -> str:
        doubtful = self._tidy.str.contains(TWO_WAYS)
        mark = max(sorted(self.marks), key=lambda m: self._valid[m].sum(), default=usual)
        if mark and self.marks:  # among fractions, a lone 3,333 may well be a slip
            grouped = self._tidy.str.contains(OTHER_MARK[mark], literal=True)
            doubtful &= grouped & (not (grouped & ~doubtful).any())
        if self.marks or not mark:
            self._refuse(doubtful, "could be thousands or a fraction. Name the --decimal mark.")
        return mark or "."

    def _plain(self, mark: str) -> pl.Series:
        return self._tidy.str.replace_all(f"[{OTHER_MARK[mark]}' ]", "").str.replace(",", ".")

    def _without(self, missing: tuple[str, ...]) -> pl.Series:
        cells = self.cells.str.strip_chars()
        return cells.set(cells.str.to_lowercase().is_in(missing), None)

    @cached_property
    def _known(self) -> pl.Series:
        return self._without(spelling.MISSING).str.replace_many(spelling.LOOKALIKES)

    @cached_property
    def _symbol(self) -> str | None:
        """A currency or percent sign, or a unit, which counts only if every number has it."""
        cells = self._known.filter(self._known.str.contains("[0-9]"))
        signs = cells.str.extract(spelling.SYMBOLS, 0).str.strip_chars()
        symbols = signs.fill_null(cells.str.extract(spelling.UNIT)).unique()
        return symbols[0] if len(symbols) == 1 else None

    @cached_property
    def _tidy(self) -> pl.Series:
        if not self._symbol:
            return self._known
        bare = self._known.str.replace(spelling.SYMBOLS, "")
        return bare.str.replace(rf"([0-9.])\s?{pl.escape_regex(self._symbol)}$", "${1}")

    @cached_property
    def _valid(self) -> dict[str, pl.Series]:
        """By decimal mark, whether each cell is a number. Null where it is missing."""
        return {m: self._tidy.str.contains(spelling.number_pattern(m)) for m in OTHER_MARK}

    def _cell(self, flags: pl.Series) -> str:
        row = flags.arg_true()[0]
        return f"Line {self.lines[row]}, column {self.cells.name!r}: {self.cells[row][:40]!r}"

    def _refuse(self, bad: pl.Series, complaint: str) -> None:
        if bad.any():
            raise InputError(f"{self._cell(bad)} {complaint}")
