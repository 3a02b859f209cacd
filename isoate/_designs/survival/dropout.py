"""Choose the model behind the inverse probability of censoring weights.

The weights apply unless the user turns them off. A pretest would leave a bias wherever it lacked
power, whereas needless weights cost little.
"""

from collections.abc import Sequence

import numpy as np

from isoate._checks.overlap import ARMS
from isoate._checks.products import telling_products
from isoate._data.build import screen
from isoate._data.formula.coding import TermCovariates
from isoate._data.formula.gaps import fill_gaps
from isoate._data.sample import DesignMatrix, find_basis
from isoate._designs.survival.censoring_checks import censoring_drivers, censoring_in_strata
from isoate._designs.survival.event_codes import CENSORED
from isoate._designs.survival.follow_up import TimeToEvent
from isoate._designs.survival.life_table import FollowUp, LifeTable
from isoate._inference.few_events import FEW
from isoate._inference.units import has_pairs
from isoate._records.score_rule import with_columns
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, listed
from isoate._weighting.pseudo_values import centred_in_arms
from isoate._weighting.weighting import Weighting
from isoate.exceptions import CensoringWarning, OverlapError

_CRITICAL_Z = 3.0  # a z statistic that chance seldom gives
_MUCH_CENSORED = 0.1  # of an arm; with less, censoring can hardly move a risk
_PRODUCT_LEVEL = 0.005  # in each arm, so 1% of right models get a needless term
_MOST_PRODUCTS = 5  # in each arm; each slows every draw
# Covariates are clipped at this many standard deviations. Otherwise the model could give an outlier
# almost no chance of staying uncensored.
_CLIP_AT = 5
_MOST_SPANS = 3  # in our simulations two left a bias, and four gained little
_ENTRY_KNOTS = 21  # enough to fit indicators of age bands too
# A column with less of its variance left is treated as a function of the entry.
_LEAST_NET_SHARE = 0.2
# A model is rejected if a row's observed follow-up has a probability below 1 / (100 n). Under a
# correct model, that happens in under 1% of samples.
_IMPLAUSIBLE = 100
_ROWS_FOR_A_PRIOR = 20  # a ridge of n / 20 keeps the weights of any model finite


def read_follow_up(
    asked: TimeToEvent, weighting: Weighting, checks: bool, arms: Sequence[str | None] = ARMS
) -> tuple[FollowUp, list[Finding]]:
    """Read the follow-up, with a censoring model if any row is censored before the last event.

    By default the model has the score's covariates, and any products that its residuals call for.
    Late spans of time in which covariates determine the censoring are left unweighted.
    """
    plain, notes = asked.read(weighting, arms)
    if asked.censoring is False or not plain.is_censored_early.any():
        return plain, notes
    if isinstance(asked.censoring, TermCovariates):
        rows = weighting.sample.rows
        terms = asked.censoring.unlearnt()
        notes += fill_gaps(terms, rows.positions)[1] if asked.fills_gaps else []
        design, _, on_terms = screen("censoring terms", terms.code(rows.positions), rows)
        return _modelled(plain, design, _span_ends(plain, design)), [*notes, *on_terms]
    design = _censoring_design(weighting, plain)
    if plain.entry is not None:
        design = _net_of_entry(design, plain.entry.clip(0))
    if not design.names:
        return plain, notes

    ends = _span_ends(plain, design)
    # Drop spans from the end until the model is plausible.
    table = _plausible_table(weighting, _modelled(plain, design, ends))
    while table is None:
        if asked.censoring:
            return _modelled(plain, design, ends), notes
        ends = ends[:-1]
        if not ends:
            return plain, [*notes, _fixed_follow_up(asked, weighting, plain, design, checks)]
        table = _plausible_table(weighting, _modelled(plain, design, ends))
    if ends[-1] < np.inf:
        notes.append(_fixed_follow_up(asked, weighting, plain, design, checks, since=ends[-1]))
    wider = _with_products(design, table)
    if wider and _plausible_table(weighting, _modelled(plain, wider, ends)):
        design = wider
    return _modelled(plain, design, ends), notes


def weighted_notes(
    follow_up: FollowUp, weighting: Weighting, has_two_arms: bool = True
) -> list[Finding]:
    """Say that there are weights for censoring, and give the hazard ratio without them."""
    if follow_up.columns is None:
        return []
    text = "The estimates are weighted for censoring."
    if has_two_arms:
        plain = follow_up.without_censoring()
        cox = plain.table(weighting.data, weighting.arrays.weights()).cox(len(plain.times) - 1)
        if not np.isnan(cox.log_ratio):
            text += f" Without those weights, HR is {np.exp(cox.log_ratio):.4f}."
    remedy = "matched_data() lacks them, and censoring=False turns them off."
    return [Finding(text, remedy=remedy, code="censoring_weights")]


def last_step(asked: TimeToEvent, follow_up: FollowUp, table: LifeTable) -> int:
    """Return the last step asked about; or else the last at which half are still uncensored."""
    times = asked.all_times
    if len(times):
        return int(follow_up.step_at(times.max()))
    is_followed = np.all(np.greater(table.uncensored, 0.5), axis=0)
    return int(np.flatnonzero(is_followed).max(initial=0))


def _span_ends(plain: FollowUp, design: DesignMatrix) -> list[float]:
    """Split time at quantiles of the events, so that each span has its own censoring model.

    Early censoring is mostly dropout, and late censoring mostly administrative. Common slopes would
    understate how much dropout depends on the covariates. There are as many spans as leave `FEW`
    censored rows per slope.
    """
    n_slopes = 2 * max(len(design.names), 1)
    count = np.clip(plain.is_censored_early.sum() // (FEW * n_slopes), 1, _MOST_SPANS)
    times = plain.time[plain.status != CENSORED]
    return [*np.unique(np.quantile(times, np.arange(1, count) / count)), np.inf]


def _modelled(
    plain: FollowUp, design: DesignMatrix, ends: Sequence[float] = (np.inf,), ridge: float = 1.0
) -> FollowUp:
    """Attach a censoring model on the design's clipped and whitened columns."""
    center, limit = design.basis.center[:, None], _CLIP_AT * design.basis.spread[:, None]
    columns = design.columns.clip(center - limit, center + limit)
    return plain.with_censoring(design.basis.whiten(columns), ridge, ends)


def _fixed_follow_up(
    asked: TimeToEvent,
    weighting: Weighting,
    plain: FollowUp,
    design: DesignMatrix,
    checks: bool,
    since: float = 0.0,
) -> Finding:
    """Report that censoring after ``since`` is unweighted, since covariates determine it.

    This is a warning if they also predict the event, and much of an arm is censored.
    """
    # A heavily penalised fit converges, and still shows which covariates matter.
    penalised = _modelled(plain, design, ridge=weighting.data.smaller_arm / _ROWS_FOR_A_PRIOR)
    table = _table(weighting, penalised)
    drivers = "the covariates" if table is None else listed(censoring_drivers(table, design))
    cause = (
        f"The follow-up is all but fixed by {drivers}. Weights cannot make up for rows that are "
        f"never followed so long, and none are applied{' for late censoring' if since else ''}."
    )
    if not checks or table is None or not _predicts_the_event(weighting, plain, table):
        return Finding(cause)
    steps = [int(plain.step_at(since)), last_step(asked, plain, table)]
    before, after = np.asarray(table.uncensored)[:, steps].T
    remedy = (
        "Choose times that every row could reach, and give censoring= the other terms that dropout "
        "depends on."
    )
    warning = Finding(f"{cause} What fixes it also predicts the event.", CensoringWarning, remedy)
    return warning if (after < (1 - _MUCH_CENSORED) * before).any() else warning.as_note()


def _censoring_design(weighting: Weighting, follow_up: FollowUp) -> DesignMatrix:
    """Return the score's design, with two summary columns in place of many strata's dummies."""
    data = weighting.data
    exact = weighting.sample.exact
    # A dummy for each pair would fit its rows' censoring by chance.
    if exact is None or not (data.absorbs_strata or has_pairs(weighting.sample)):
        return weighting.design
    in_strata = censoring_in_strata(follow_up, data.treated, exact.of_row)
    return with_columns(weighting.sample.design, exact.label, in_strata)


def _net_of_entry(design: DesignMatrix, entry: Floats) -> DesignMatrix:
    """Residualise each column on a linear spline of the entry time; drop those it explains.

    Someone who enters at 40 is never followed to 80, so weights cannot adjust for the entry. They
    need not, since entry is assumed independent of the event.
    """
    knots = np.unique(np.quantile(entry, np.linspace(0, 1, _ENTRY_KNOTS)))
    spline = np.array([np.interp(entry, knots, heights) for heights in np.eye(len(knots))])
    net = design.columns - np.linalg.lstsq(spline.T, design.columns.T, None)[0].T @ spline
    varying = np.flatnonzero(net.var(axis=1) > _LEAST_NET_SHARE * design.basis.spread**2)
    kept, basis = find_basis(net[varying])
    return DesignMatrix(net[varying[kept]], tuple(design.names[at] for at in varying[kept]), basis)


def _with_products(design: DesignMatrix, table: LifeTable) -> DesignMatrix | None:
    """Add the squares and products that either arm's model of censoring lacks; None if none."""
    pairs: dict[tuple[int, int], float] = {}
    for rows, inverse in table.censoring:
        residuals = inverse.weights * sum(each.martingale for each in inverse.models)
        found = telling_products(design.columns[:, rows], residuals, _PRODUCT_LEVEL)
        pairs |= dict(list(found.items())[:_MOST_PRODUCTS])
    if not pairs:
        return None
    for first, second in pairs:
        name = f"{design.names[first]}:{design.names[second]}"
        centred = design.columns[[first, second]] - design.basis.center[[first, second], None]
        design = with_columns(design, name, centred.prod(axis=0, keepdims=True))
    return design


def _table(weighting: Weighting, follow_up: FollowUp) -> LifeTable | None:
    """Tabulate the sample; None if some row has no chance of staying uncensored."""
    try:
        return follow_up.table(weighting.data, weighting.arrays.weights())
    except OverlapError:
        return None


def _plausible_table(weighting: Weighting, follow_up: FollowUp) -> LifeTable | None:
    """Return the life table; None if the model makes some row's follow-up implausible."""
    table = _table(weighting, follow_up)
    if table and all(x.least_chance * _IMPLAUSIBLE * len(rows) > 1 for rows, x in table.censoring):
        return table
    return None


def _predicts_the_event(weighting: Weighting, plain: FollowUp, weighted: LifeTable) -> bool:
    """Test in each arm whether the censoring index is correlated with the event residuals."""
    table = plain.table(weighting.data, weighting.arrays.weights())
    gradient = table.cox(len(plain.times) - 1).gradient()
    residuals = centred_in_arms(weighting, plain.influence(table, gradient, weighting.data))
    for rows, inverse in weighted.censoring:
        index = np.log(inverse.models[-1].risk.clip(1e-300))
        scores = inverse.weights * index * residuals[rows]
        if abs(scores.sum()) > _CRITICAL_Z * np.linalg.norm(scores):
            return True
    return False
