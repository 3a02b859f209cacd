"""Run the manual's simulation studies, and write their tables to docs/measured."""

import sys

import joblib

from tests.combinations import refusals
from tests.studies import (
    coarse,
    cohort,
    combinations,
    held_back,
    links,
    modification,
    panels,
    paper,
    questions,
    stand_ins,
    tables,
    textbook,
)
from tests.support import ROOT

STUDIES = {
    "refusals": refusals.table,
    "combinations": combinations.combinations,
    "coverage": tables.coverage,
    "links": links.links,
    "built_in_designs": tables.built_in_designs,
    "small_samples": tables.small_samples,
    "paper_designs": tables.paper_designs,
    "strong_instruments": tables.strong_instruments,
    "random_designs": held_back.random_designs,
    "real_tables": held_back.real_tables,
    "spread_out": held_back.spread_out,
    "hard": tables.hard,
    "false_alarms": tables.false_alarms,
    "few_events": tables.few_events,
    "questions": questions.questions,
    "cohort": cohort.cohort,
    "cohort_further": cohort.cohort_further,
    "cohort_draws": cohort.cohort_draws,
    "sparse_events": cohort.sparse_events,
    "stand_ins": stand_ins.stand_ins,
    "two_periods": panels.two_periods,
    "staggered": panels.staggered,
    "panel_questions": panels.panel_questions,
    "instruments": panels.instruments,
    "modification": modification.modification,
    "textbook": textbook.textbook,
    "coarse": coarse.coarse,
    "many_outcomes": questions.many_outcomes,
    "extensions": tables.extensions,
    "bootstrap": tables.bootstrap,
    "estimators": tables.estimators,
    "replication": paper.replication,
    "replication_count": paper.replication_count,
    "against_one_to_one": paper.against_one_to_one,
}

if __name__ == "__main__":
    with joblib.parallel_config(n_jobs=-1):
        for name in sys.argv[1:] or STUDIES:
            text = STUDIES[name]()
            (ROOT / "docs" / "measured" / f"{name}.md").write_text(text, encoding="utf-8")
            print(text, flush=True)
