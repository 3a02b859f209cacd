"""Select terms for the propensity score's logit, and for each outcome's regression."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from isoate._calibration import tuning
from isoate._calibration.groups import CurveSearch, GroupSearch, orthogonal_basis
from isoate._calibration.regression import OutcomeDesign, Regression, SearchedDesigns
from isoate._calibration.stepwise import Search, SearchModel
from isoate._calibration.terms import Atom, AtomGrid, Term, term_columns
from isoate._data.sample import EstimationData, Outcome, Sample
from isoate._data.variables import Variable, Variables, take_rows
from isoate._paper.cells import sort_into_cells
from isoate._paper.index import TIE_TOLERANCE
from isoate._paper.logit import ridge_logit
from isoate._util.arrays import Floats, Ints, cross_products, ratio, varying_axes
from isoate._util.parallel import progress_bar

_MOST_BYTES_KEPT = 50e6  # a larger grid is built again for each outcome
_MOST_SCORE_LEVELS = 50  # a given score with this few values gets dummies, as for sites or strata
_LEAST_SCORE = 1e-4  # keeps log-odds and the working response finite


@dataclass(frozen=True)
class SearchedScore:
    """The ``terms`` selected for a logit of the treatment, and each row's fitted ``log_odds``.

    ``columns`` span the terms and any score that the user gave. They are orthogonal to the user's
    covariates, whitened, and rotated so that only the first has a slope in the logit.
    """

    terms: tuple[Term, ...]
    columns: Floats
    log_odds: Floats

    @classmethod
    def of(
        cls, data: EstimationData, variables: Variables, terms: tuple[Term, ...]
    ) -> "SearchedScore":
        """Fit the logit on the data's own columns and some terms."""
        columns = _given_columns(data)
        if terms:
            columns = np.vstack([columns, term_columns(terms, variables)])
        if len(columns):
            known = np.vstack([np.ones(len(data.treated)), data.covariates])
            columns = orthogonal_basis(columns, known)
        index = _logit_index(data, np.vstack([data.covariates, columns]))
        if len(columns):
            rotation, _ = np.linalg.qr((columns @ index)[:, None], mode="complete")
            columns = rotation.T @ columns
        return cls(terms, columns, index)

    @property
    def values(self) -> Floats:
        """Each row's score."""
        return expit(self.log_odds)


class TermSearch:
    """Selects terms on one sample. The score's terms and the grid are shared by all outcomes."""

    def __init__(self, sample: Sample, data: EstimationData) -> None:
        self._sample = sample
        self.data = data
        self._kept_grid: AtomGrid | None = None
        self._subset = _Subset(data, tuning.MOST_ROWS)
        self._score: SearchedScore | None = None
        self.variables = sample.variables
        if data.absorbs_strata and sample.exact:  # do not bring absorbed dummies back as terms
            strata = {id(each) for each in sample.exact.variables}
            self.variables = [each for each in sample.variables if id(each) not in strata]
        # A grid needs some variable, and a constant one yields no term.
        self.variables = self.variables or [_constant(sample.n_rows)]
        self.groups = GroupSearch(self.variables, data.weights, sample.clusters)

    def score(self, progress: bool | None) -> SearchedScore:
        """Return the score with its selected terms, which are searched for on the first call."""
        if self._score is None:
            self._score = self._search_score(progress)
        return self._score

    def _search_score(self, progress: bool | None) -> SearchedScore:
        rows = self._subset.rows(None)
        data = _subsample(self.data, rows)

        def linearise(columns: Floats) -> tuple[Floats, Floats]:
            """Return the working response and weights of iteratively reweighted least squares."""
            index = _logit_index(data, columns[1:])
            score = expit(index).clip(_LEAST_SCORE, 1 - _LEAST_SCORE)  # keeps the response finite
            variance = score * (1 - score)
            return index + (data.treated - score) / variance, data.weigh(variance)

        fixed = _orthonormal_basis([data.covariates, _given_columns(data)])
        clusters = self._clusters(rows)
        model = SearchModel(
            fixed,
            linearise,
            None,
            clusters,
            penalty_factor=1.0,
            stay_share=tuning.SCORE_STAY_SHARE,
            ridge=tuning.SCORE_RIDGE,
            is_logit=True,
        )
        searched = take_rows(self.variables, rows)
        terms = tuple(_run(model, searched, self._grid(rows), "Score terms", progress).terms)
        found = SearchedScore.of(self.data, self._sample.variables, terms)
        residuals: Floats = self.data.treated - found.values
        groups, _ = self.groups.run(
            residuals[None], lambda: _orthonormal_basis([self.data.covariates, found.columns])
        )
        if groups:
            found = SearchedScore.of(self.data, self._sample.variables, (*terms, *groups))
        return found

    def designs(self, outcome: Outcome, progress: bool | None) -> SearchedDesigns:
        """Select an outcome's terms: curves and single terms first, and then groups."""
        data = self.data
        score = self.score(progress)
        searched = outcome.centred
        if data.absorbs_strata:  # the search has no dummies, so subtract the fixed effects first
            design = OutcomeDesign(data, self.variables, (), score.columns)
            plain = Regression(data, design, outcome.centred)
            assert plain.strata is not None
            searched = searched - plain.strata.effects(plain.coefficients)[plain.strata.of_row]
        variables, terms, runners_up = self.outcome_terms(searched, progress)
        design = OutcomeDesign(data, variables, terms, score.columns)
        regression = Regression(data, design, outcome.centred)
        if not regression.is_exact:
            groups, near_groups = self._outcome_groups(regression, score)
            runners_up += near_groups
            if groups:
                design = OutcomeDesign(data, variables, [*terms, *groups], score.columns)
        if not runners_up:
            return SearchedDesigns(design, design)
        extended = OutcomeDesign(data, variables, [*design.terms, *runners_up], score.columns)
        return SearchedDesigns(design, extended)

    def _outcome_groups(
        self, regression: Regression, score: SearchedScore
    ) -> tuple[list[Term], list[Term]]:
        """Return the terms of the groups that predict the residuals, and of the runners-up."""
        data = self.data
        design = regression.design
        # Partialling the treatment out of a group would itself correlate it with W - p.
        common_to_arms = np.flatnonzero((design.by_arm[0] == design.by_arm[1])[: design.n_first])
        # A confounder predicts both residuals, so a test of their sum or difference has more power.
        own = regression.residuals / regression.residuals.std()
        treatment: Floats = data.treated - score.values
        treatment /= treatment.std()
        return self.groups.run(
            np.array([own, own + treatment, own - treatment]),
            lambda: design.observed(data, slice(None))[common_to_arms],
        )

    def outcome_terms(
        self, outcome: Floats, progress: bool | None
    ) -> tuple[Variables, list[Term], list[Term]]:
        """Select curves and single terms for the outcome's regression.

        The stepwise search runs three times, with shifted knots, so that the result depends less on
        the grid. Return the variables, extended by any given score and each curve's index; the
        union of the terms selected; and the first search's runners-up.
        """
        score = self.score(progress)
        rows = self._subset.rows(outcome)
        kept = slice(None) if rows is None else rows
        data = _subsample(self.data, rows)
        response = outcome[kept]
        linear = [data.treated[None] - 0.5, data.covariates, _given_columns(data)]
        if data.adjusters is not None:
            linear.append(data.adjusters)

        # A curve's index may use the score's terms as well as the user's columns.
        wide = replace(data, covariates=np.vstack([data.covariates, score.columns[:, kept]]))
        known = _orthonormal_basis([*linear, score.columns[:, kept]])
        curves = _curves(wide, known, response, score.values[kept], self._clusters(rows))
        variables = list(self._sample.variables or self.variables)
        searched = self.variables
        if self.data.score is not None:  # the outcome and the effect may vary with it in any way
            variables.append(Variable("the given score", "score", self.data.score))
            absorbed = [_constant(len(outcome))] * (len(variables) - 1 - len(searched))
            searched = [*searched, *absorbed, variables[-1]]
        terms: list[Term] = []
        for name, direction, knots in curves:
            atoms = [Atom(len(variables), "rise", knot) for knot in knots]
            atoms.append(Atom(len(variables), "line", 0.0))
            terms += [Term((atom,), group=name) for atom in atoms]
            on_own, on_terms = np.split(direction, [len(data.covariates)])
            index = on_own @ self.data.covariates + on_terms @ score.columns
            variables.append(Variable(name, name, index))

        # The score's terms are left out here, so that any which predict the outcome get selected.
        fixed = _orthonormal_basis([*linear, term_columns(terms, take_rows(variables, rows))])
        model = SearchModel(
            fixed,
            lambda _: (response, data.weights),
            data.treated,
            self._clusters(rows),
            penalty_factor=tuning.OUTCOME_PENALTY_FACTOR,
            stay_share=tuning.OUTCOME_STAY_SHARE,
        )
        searched = take_rows(searched, rows)
        grid = self._grid(rows) if data.score is None else AtomGrid(searched)
        first = _run(model, searched, grid, "Outcome terms", progress)
        terms += first.terms
        extended = first.with_runners_up()
        del first, grid  # free their cached columns
        promising = {atom.variable for term in extended for atom in term.atoms}
        for shift in tuning.KNOT_SHIFTS:
            grid = AtomGrid(searched, shift, promising)
            terms += _run(model, searched, grid, "Outcome terms", progress).terms
        return variables, list(dict.fromkeys(terms)), [t for t in extended if t not in terms]

    def _clusters(self, rows: Ints | None) -> Ints | None:
        clusters = self._sample.clusters
        return clusters if clusters is None or rows is None else clusters[rows]

    def _grid(self, rows: Ints | None) -> AtomGrid:
        if rows is not None:  # the subsample depends on the outcome, so it is not cached
            return AtomGrid(take_rows(self.variables, rows))
        grid = self._kept_grid or AtomGrid(self.variables)
        if grid.matrix.nbytes < _MOST_BYTES_KEPT:
            self._kept_grid = grid
        return grid


def _given_columns(data: EstimationData) -> Floats:
    """Return regressors for a score that the user gave: dummies, or its logit and itself.

    Such a score may depend on variables that are not in the formula.
    """
    if data.score is None:
        return np.empty((0, len(data.treated)))
    levels = np.unique(data.score)
    if len(levels) <= min(_MOST_SCORE_LEVELS, data.n_rows / tuning.ROWS_FOR_A_TERM):
        return 1.0 * np.equal.outer(levels[1:], data.score)
    return np.array([logit(data.score.clip(_LEAST_SCORE, 1 - _LEAST_SCORE)), data.score])


def _constant(n_rows: int) -> Variable:
    return Variable("", "", np.zeros(n_rows))


def _run(
    model: SearchModel, variables: Variables, grid: AtomGrid, label: str, progress: bool | None
) -> Search:
    with progress_bar(tuning.MOST_ROUNDS, label, progress) as advance:
        search = Search(model, variables, grid)
        search.run(advance)
    return search


def _curves(
    data: EstimationData, fixed: Floats, outcome: Floats, score: Floats, clusters: Ints | None
) -> list[tuple[str, Floats, list[float]]]:
    """Test for a curve in the score's linear index, and then in the outcome's."""
    if len(data.covariates) < 2:
        return []
    search = CurveSearch(data.covariates, fixed, outcome, data.weights, clusters)
    root = np.sqrt(data.weigh(np.ones(len(outcome))))
    regressors = np.vstack([data.covariates, np.ones(len(outcome)), data.treated]) * root
    gram = regressors @ regressors.T
    log_odds = logit(score.clip(0.01, 0.99))
    of_score = np.linalg.lstsq(gram[:-1, :-1], regressors[:-1] @ (log_odds * root), 1e-10)[0][:-1]
    of_outcome = np.linalg.lstsq(gram, regressors @ (outcome * root), 1e-10)[0][:-2]
    found = {"the score's index": search.along(of_score)}
    # A fitted value is correlated with its own row's noise, which would look like a curve.
    found["the outcome's index"] = search.along(of_outcome, search.own_influence())
    return [(name, curve[0], curve[1].tolist()) for name, curve in found.items() if curve]


def _subsample(data: EstimationData, rows: Ints | None) -> EstimationData:
    if rows is None:
        return data
    data = data.take(rows)
    weights = data.weights
    return data if weights is None else replace(data, weights=weights / weights.mean())


def _logit_index(data: EstimationData, columns: Floats) -> Floats:
    centred = columns - data.weigh(columns).mean(axis=1, keepdims=True)
    fit = ridge_logit(data, centred, tuning.SCORE_RIDGE)
    return fit.intercept + fit.slopes @ centred


def _orthonormal_basis(parts: list[Floats]) -> Floats:
    """Return a constant, and then whitened columns with the same span as the ``parts``."""
    columns = np.vstack(parts)
    columns -= columns.mean(axis=1, keepdims=True)
    gram = cross_products(columns)
    scales = ratio(1.0, np.sqrt(np.diag(gram)))[:, None]
    variances, axes = varying_axes(scales * gram * scales.T)
    result = np.ones((1 + len(variances), columns.shape[1]))
    np.matmul((scales * axes * np.sqrt(columns.shape[1] / variances)).T, columns, out=result[1:])
    return result


class _Subset:
    """A systematic sample of each arm, which limits the cost of the search on large data.

    Rows are sorted by a key computed from their values, so the file's order does not matter.
    """

    def __init__(self, data: EstimationData, most: int) -> None:
        self._treated = data.treated
        self._most = most
        self._cells = None
        if data.n_rows > most:
            columns = data.covariates
            treated_totals = columns @ data.treated.astype(float)
            # The key is invariant to units and to the coding of categories. The irrational factors
            # make it unlikely that different rows tie.
            key = np.log1p(np.einsum("ij,ij->j", columns, columns))
            key += np.abs(
                (treated_totals / (np.linalg.norm(treated_totals) or 1.0) / np.e) @ columns
            )
            key += 0 if data.weights is None else np.log(data.weights) / np.pi
            cells = sort_into_cells(data, key, TIE_TOLERANCE)
            self._cells = cells.order, np.diff(cells.bounds)

    def rows(self, outcome: Floats | None) -> Ints | None:
        """Return the sampled rows, or None for all. Rows with equal keys are sorted by outcome."""
        if self._cells is None:
            return None
        order, sizes = self._cells
        if outcome is not None and len(sizes) < len(order):
            tied = np.flatnonzero((sizes > 1).repeat(sizes))
            shared = sizes[sizes > 1]
            cell = np.arange(len(shared)).repeat(shared)
            order = order.copy()
            order[tied] = order[tied][np.lexsort((outcome[order[tied]], cell))]
        is_treated = self._treated[order]
        smaller, larger = sorted((order[is_treated], order[~is_treated]), key=len)
        count = min(len(smaller), self._most // 2)  # a rare arm is kept whole
        return np.concatenate([_spaced(smaller, count), _spaced(larger, self._most - count)])


def _spaced(rows: Ints, count: int) -> Ints:
    return rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count)]
