"""Where events are rare many replicates are separated, and no limit may rest on where their searches stopped."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rebjax as rj


@pytest.fixture(scope="module")
def frame():
    """The netted arm has 2 events in 232 rows."""
    generator = np.random.default_rng(1)
    frame = pd.DataFrame({"site": np.repeat(range(29), 16), "arm": np.tile(np.repeat(["netted", "open"], 8), 29)})
    counts = np.where(frame.arm == "open", generator.poisson(np.exp(generator.normal(0, 0.8, 29)[frame.site])), 0)
    counts[[0, 17]] = 1
    return frame.assign(count=counts)


@pytest.fixture(scope="module")
def boot(frame):
    return rj.bootstrap(rj.fit("count ~ arm + (1 | site)", frame, family="poisson"), n_resamples=999, seed=0)


def test_a_clusters_band_is_about_the_exact_poisson_interval(boot, frame):
    assert (boot.status == "separated").mean() == pytest.approx(np.exp(-2), abs=0.05)
    estimate, lower, upper = boot.predict(frame[:1]).iloc[0]
    exact = stats.gamma.ppf([0.025, 0.975], [2, 3]) / 2  # relative to the estimate; the site's effect adds some doubt
    assert exact[0] / 3 < lower / estimate < 2 * exact[0] and exact[1] < upper / estimate < 2 * exact[1]
    assert boot.predict(frame[:1], interval="observation").upper.item() <= 1


def test_the_other_arm_and_the_effects_are_not_disturbed(boot, frame):
    estimate, lower, upper = boot.predict(frame[8:9]).iloc[0]
    assert estimate / 3 < lower < estimate < upper < 3 * estimate
    effects = boot.ranef_intervals()
    assert (effects.upper - effects.lower).max() < 2 * 1.96 * boot.model.varcomp.item() ** 0.5


def test_a_rate_that_collapses_gives_no_vast_pivot(boot, frame):
    rate = boot.derive(rj.predicted_means(boot.model, frame[:1]))
    with pytest.warns(rj.CoverageWarning, match="leave a tail of 'mean.0.' without pivots"):
        limits = rate.confint(method="studentized", terms="mean[0]")
    assert limits.upper.item() < 0.1


def test_summaries_and_densities_leave_out_what_ran_away(boot):
    summary = boot.summary()
    assert summary.infinite["Intercept"] == (boot.status == "separated").sum() and summary.se["Intercept"] < 1
    with pytest.warns(rj.RebjaxWarning, match="limit is infinite"):
        curve = boot.plot("Intercept").axes[0].lines[0].get_xdata()
    assert curve.min() > -8
