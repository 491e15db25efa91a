"""What the checks keep of held-out rows. Like the estimate's own sums, it adds up."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from d2ope.core.audit import Audit
from d2ope.core.results import Finding
from d2ope.core.transitions import Sample
from d2ope.diagnostics.clusters import episode_scores, find_clustering, sum_by_episode
from d2ope.diagnostics.drift import drift_findings, sum_by_period
from d2ope.diagnostics.propensities import PropensitySums, propensity_findings, sum_propensities
from d2ope.diagnostics.thin_categories import thin_category_findings
from d2ope.estimator.folds import Split
from d2ope.estimator.sums import Terms
from d2ope.util.arrays import Floats, Ints


@dataclass(frozen=True)
class CheckSums:
    by_period: Floats
    by_episode: Floats
    propensities: PropensitySums

    def __add__(self, other: CheckSums) -> CheckSums:
        return CheckSums(
            self.by_period + other.by_period,
            self.by_episode + other.by_episode,
            self.propensities + other.propensities,
        )


def sum_for_checks(
    terms: Terms, sample: Sample, logging: Floats, audit: Audit, row_cluster: Ints, clusters: int
) -> CheckSums:
    """`row_cluster` numbers the clusters of the whole log, so that folds add up too."""
    return CheckSums(
        sum_by_period(terms, sample, row_cluster, (clusters, len(audit.period_starts))),
        sum_by_episode(terms, sample, audit.groupings),
        sum_propensities(sample, logging, row_cluster, clusters),
    )


def check_findings(
    sums: CheckSums,
    sample: Sample,
    split: Split,
    audit: Audit,
    figures: Mapping[str, float],
    estimate: float,
    error: float,
) -> Iterator[Finding]:
    yield from propensity_findings(sums.propensities, sample, split, figures["unsupported_share"])
    yield from thin_category_findings(sample.where_it_acts())
    # What leaves some decisions to the logging policy changes along with it.
    eras = audit.launch if sample.is_logged or sample.acts is not None else None
    yield from drift_findings(sums.by_period, audit, figures["mean_weight"], estimate, error, eras)
    if clustering := find_clustering(episode_scores(sums.by_episode), audit.groupings):
        words = clustering.in_words()
        yield Finding("unnamed_clusters", "caution", f"{words[0].upper()}{words[1:]}.")
