"""A formula's right-hand side, fitted to one frame and ready to be applied to another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.design.basis import independent_columns, orthonormalise
from rebjax.design.frames import require_columns, to_pandas
from rebjax.design.grouping import arranged, units
from rebjax.design.labels import warn_of_near_duplicates, warn_of_text_covariate
from rebjax.design.language import limits
from rebjax.design.language.formula import Formula, RandomTerm
from rebjax.design.language.terms import Expression, FullTerm, Terms
from rebjax.design.language.values import as_text
from rebjax.design.levels import Level
from rebjax.errors import FormulaError, listing, warn


class NewRows(NamedTuple):
    """New data in the columns of a fit. Only the `complete` rows, without missing values, are encoded."""

    labels: pd.Index
    complete: np.ndarray
    X: np.ndarray
    offset: np.ndarray
    random: list[tuple[np.ndarray, np.ndarray]]  # per level: Z, and each row's unit (-1 if new)
    D: np.ndarray | None = None  # the columns of the submodels, if they were asked for


class Factor:
    """All the random terms on one grouping factor. That of `cluster=` has none."""

    def __init__(self, group: tuple[str, ...], terms: list[tuple[Terms, bool]]) -> None:
        """Each term comes with whether its effects are correlated."""
        self.group, self.terms = group, terms
        self.name = ":".join(self.group)
        self.variables = [*self.group, *(name for part, _ in self.terms for name in part.variables)]
        self.keys: pd.Index = pd.Index([])

    def effects(self, frame: pd.DataFrame) -> tuple[np.ndarray, tuple[str, ...], tuple[int, ...]]:
        """Z, its column names and its block sizes, in an order that ignores the order of the terms."""
        blocks = []
        for part, correlated in self.terms:
            Z, names = part.evaluate(frame)
            if not names:
                raise FormulaError(f"The random term ({part.text} | {self.name}) has no effects.")
            blocks += [(Z, names)] if correlated else [(Z[:, [j]], [name]) for j, name in enumerate(names)]
        blocks.sort(key=lambda block: (block[1][0] != "Intercept", block[1]))
        columns = tuple(name for _, names in blocks for name in names)
        repeated = sorted({name for name in columns if columns.count(name) > 1})
        if repeated:
            has_slopes = "Intercept" in repeated and len(set(columns)) > 1
            way_out = f"For a slope without an intercept write (0 + x | {self.name})." if has_slopes else "Keep one."
            raise FormulaError(f"The random terms on {self.name!r} give {listing(repeated)} more than once. {way_out}")
        Z = np.hstack([np.zeros((len(frame), 0)), *(Z for Z, _ in blocks)])
        return Z, columns, tuple(len(names) for _, names in blocks)

    def units_of(self, frame: pd.DataFrame, named: bool) -> np.ndarray:
        """-1 for a new one. A label also matches one that prints like it, as 3 does in a column of text."""
        if not self.terms:  # without effects, one unit is as good as another
            return np.zeros(len(frame), int)
        if not named:
            return np.full(len(frame), -1)
        codes = self.keys.get_indexer(keys := self.row_keys(frame))
        if (new := codes < 0).any():
            known, given = (map(tuple, as_text(part.to_frame().to_numpy())) for part in (self.keys, keys[new]))
            by_text = {key: code for code, key in enumerate(known)}
            codes[new] = [by_text.get(key, -1) for key in given]
        return codes

    def row_keys(self, frame: pd.DataFrame) -> pd.Index:
        return pd.MultiIndex.from_frame(frame[list(self.group)].astype(object))


class Independence(NamedTuple):
    """Which of the fixed terms' columns a model has."""

    kept: list[int]  # those that no earlier ones span
    given: list[int]  # those of them that the model has
    aliases: np.ndarray  # every column as a combination of the kept ones; empty if all are kept


class Encoder:
    def __init__(self, fixed: Terms, offsets: list[Expression], factors: list[Factor]) -> None:
        self.fixed, self.offsets, self.factors = fixed, offsets, factors
        self.rows = pd.DataFrame()  # the fit's, in the columns that the fixed part reads
        self.independence = Independence([], [], np.zeros((0, 0)))

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame, context: Mapping[str, Any], cluster: tuple[str, ...]) -> Encoder:
        def factor(group: tuple[str, ...], terms: list[RandomTerm]) -> Factor:
            require_columns(frame, group)
            return Factor(
                group, [(Terms(term.effects, frame, context, random=True), term.correlated) for term in terms]
            )

        by_group: dict[frozenset[str], list[RandomTerm]] = {}
        for term in formula.random:
            by_group.setdefault(frozenset(term.group), []).append(term)
        fixed = Terms(formula.fixed, frame, context)
        offsets = [Expression(text, frame, context, "offset") for text in formula.offsets]
        factors = [factor(terms[0].group, terms) for terms in by_group.values()]
        return cls(fixed, offsets, [*factors, factor(cluster, [])] if cluster else factors)

    def restored(self, frame: pd.DataFrame, independence: Independence, levels: Sequence[Level]) -> Encoder:
        """Take these for the rows and the levels of the fit, in place of learning them."""
        self.rows = frame[self.variables(random=False)]
        self.independence = independence
        self._learn_keys(frame, levels)
        return self

    def of_rows(self, rows: np.ndarray, frame: pd.DataFrame, levels: Sequence[Level]) -> Encoder:
        """For a fit of some of the rows, which `frame` holds. Its columns keep their meanings."""
        offsets = [Expression.restored(offset.variable.of_rows(rows), "offset") for offset in self.offsets]
        factors = [
            Factor(factor.group, [(part.of_rows(rows), correlated) for part, correlated in factor.terms])
            for factor in self.factors
        ]
        return Encoder(self.fixed.of_rows(rows), offsets, factors).restored(frame, self.independence, levels)

    def variables(self, random: bool = True) -> list[str]:
        parts: list[Any] = [self.fixed, *self.offsets, *(self.factors if random else [])]
        return list(dict.fromkeys(name for part in parts for name in part.variables))

    def offset(self, frame: pd.DataFrame) -> np.ndarray:
        return sum((offset.values(frame) for offset in self.offsets), np.zeros(len(frame)))

    def learn_fixed(self, frame: pd.DataFrame) -> tuple[np.ndarray, list[str], list[int]]:
        """All the fixed-effect columns, their names, and which of them are independent."""
        X, names = self.fixed.evaluate(frame)
        self.rows = frame[self.variables(random=False)].copy()
        kept = independent_columns(X)
        aliases = np.zeros((0, 0))
        if len(kept) < len(names):
            basis = orthonormalise(X[:, kept])
            aliases = basis.transform @ (basis.Q.T @ X)
        self.independence = Independence(kept, kept, aliases)
        return X, names, kept

    def give_only(self, positions: np.ndarray) -> None:
        """From now on, encode rows in these of the independent columns alone."""
        self.independence = self.independence._replace(given=[self.independence.kept[j] for j in positions])

    def full_terms(self) -> list[FullTerm]:
        return self.fixed.in_full(self.rows)

    def columns_by_term(self) -> list[frozenset[str]]:
        return self.fixed.columns_by_term()

    def labelled(self) -> set[str]:
        """The columns that the fixed part reads as labels."""
        return {column.name for column, _ in self.fixed.label_columns()}

    def grouping(self) -> dict[str, tuple[str, ...]]:
        """Each grouping factor's columns."""
        return {factor.name: factor.group for factor in self.factors}

    def only_grouping(self) -> dict[str, list[str]]:
        """Those of them that no term reads."""
        read = {*self.variables(random=False), *self.slope_variables()}
        return {name: [column for column in group if column not in read] for name, group in self.grouping().items()}

    def all_terms(self) -> list[Terms]:
        """The fixed part's, and those of each random term."""
        return [self.fixed, *(part for factor in self.factors for part, _ in factor.terms)]

    def times(self) -> dict[str, bool]:
        """The columns that some term reads as seconds, and whether each holds dates or else durations."""
        return {
            column.name: column.clock.is_date
            for part in self.all_terms()
            for column in part.number_columns()
            if column.clock
        }

    def learn_levels(self, frame: pd.DataFrame) -> tuple[Level, ...]:
        """The clusters of `cluster=` are a level of their own, unless some random term has the same."""
        factors, found = {}, list[Level]()
        for factor in self.factors:
            codes, labels = units(frame, factor.group)
            level = Level(factor.name, labels, codes, *factor.effects(frame))
            if factor.terms or not any(map(level.is_twin_of, found)):
                factors[factor.name] = factor
                found.append(level)
        sizes = [size for level in found for size in level.blocks]
        limits.EFFECTS.check(sum(sizes), "The model")
        limits.VARIANCES.check(sum(size * (size + 1) // 2 for size in sizes), "The model")
        levels = arranged(found)
        self.factors = [factors[level.name] for level in levels]
        self._learn_keys(frame, levels)
        return levels

    def _learn_keys(self, frame: pd.DataFrame, levels: Sequence[Level]) -> None:
        for factor, level in zip(self.factors, levels):
            factor.keys = factor.row_keys(frame.iloc[level.first_rows])

    def warn_of_labels(self, frame: pd.DataFrame) -> None:
        """Point out labels that look mistyped, and dates or amounts that became a factor, once for each column."""
        columns = [pair for part in self.all_terms() for pair in part.label_columns()]
        groups = [name for factor in self.factors for name in factor.group]
        for name in dict.fromkeys([*(column.name for column, _ in columns), *groups]):
            warn_of_near_duplicates(frame[name], name)
        texts = {column.name: column.levels for column, is_term in columns if is_term and column.is_text}
        for name, levels in texts.items():
            warn_of_text_covariate(frame[name], levels, name)

    def apply(self, data: Any, random: bool, named: bool = True, also: Sequence[str] = ()) -> NewRows:
        """Unless the rows' clusters are `named`, all are new. A complete row has the columns in `also` too."""
        frame = to_pandas(data)
        factors = self.factors if random else []
        needed = [name for f in factors if f.terms for name in (f.variables if named else f.variables[len(f.group) :])]
        require_columns(frame, [*self.variables(random=False), *also])
        if absent := [name for name in dict.fromkeys(needed) if name not in frame.columns]:
            way_out = ", or pass random=False to predict for an average cluster" * named
            raise FormulaError(f"The new data lacks {listing(absent)}, which the random effects need. Add it{way_out}.")
        complete = frame[[*self.variables(random=False), *needed, *also]].notna().all(axis=1).to_numpy()
        rows = frame[complete]
        if not len(rows):
            return NewRows(frame.index, complete, np.zeros((0, len(self.independence.given))), np.zeros(0), [])
        X = self.fixed.evaluate(rows)[0]
        if (unsupported := self._unsupported(X)).any():
            warn(
                f"{unsupported.sum()} new row(s) depend on an aliased column, such as an empty "
                "interaction cell. They are predicted as if its coefficient were zero."
            )
        effects = [(f.effects(rows)[0], f.units_of(rows, named)) for f in factors]
        return NewRows(frame.index, complete, X[:, self.independence.given], self.offset(rows), effects)

    def units_of(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """For each level, each row's unit; -1 if it is new."""
        return [factor.units_of(frame, named=True) for factor in self.factors]

    def random_columns(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Each level's Z."""
        return [factor.effects(frame)[0] for factor in self.factors]

    def slope_variables(self) -> list[str]:
        """The columns that the random effects' own terms read."""
        return [name for factor in self.factors for part, _ in factor.terms for name in part.variables]

    def averaged(
        self, grid: pd.DataFrame, weights: np.ndarray, firsts: np.ndarray, factors: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """X and the offset, times any factors, averaged over the runs of rows that begin at `firsts`.

        X is NaN where it cannot be told.
        """
        totals = np.add.reduceat(weights, firsts)
        X = np.add.reduceat((weights * factors)[:, None] * self.fixed.evaluate(grid)[0], firsts) / totals[:, None]
        offset = np.add.reduceat(weights * factors * self.offset(grid), firsts) / totals
        return np.where(self._unsupported(X)[:, None], np.nan, X[:, self.independence.given]), offset

    def _unsupported(self, X: np.ndarray) -> np.ndarray:
        """Which rows of all the fixed columns depend on an aliased one."""
        positions, _, aliases = self.independence
        if not aliases.size:
            return np.zeros(len(X), bool)
        kept = X[:, positions]
        size = np.abs(kept) @ np.abs(aliases) + np.abs(X)
        return (np.abs(kept @ aliases - X) > 1e-6 * (size + 1)).any(axis=1)
