"""What each response scheme draws, against its definition."""

import warnings

import datasets
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj

pytestmark = pytest.mark.filterwarnings("ignore:reb.* assumes equal cluster sizes")

FRAME = datasets.small_data()
G, SIZES = FRAME.g.to_numpy(), np.bincount(FRAME.g)


def deviations(model, scheme, count):
    return rj.resample(model, scheme, count, seed=1) - model.predict(random=False).to_numpy()


def rms(values, weights=None):
    return np.sqrt(np.average(values**2, weights=weights))


def defined_pools(scheme):
    """The effect pool, the error pool and the donors' probabilities, straight from the definitions."""
    model = datasets.small_model()
    r, (s_u, s_e) = model.residuals("marginal").to_numpy(), np.sqrt(model.varcomp)
    u = np.bincount(G, r) / SIZES
    e, centred = r - u[G], u - u.mean()
    if scheme.endswith(("1", "adj")):
        u = centred * s_u / rms(u if scheme.startswith("reb") else centred)
        e = e * s_e / rms(e, 1 / SIZES[G] if scheme == "mreb1" else None)
    return u, e, SIZES / SIZES.sum() if scheme.startswith("preb") else np.full(12, 1 / 12)


@pytest.mark.parametrize(
    "scheme", ["preb0", "preb1", "preb2", "mreb1", "reb0", "reb1", "reb2", "reb1_adj", "rebnc0", "rebnc1"]
)
def test_each_cluster_gets_one_effect_and_one_donor(scheme):
    u, e, probabilities = defined_pools(scheme)
    drawn = deviations(datasets.small_model(), scheme, 1500)[:, G == 11]
    # fits[b, effect, donor]: whether that pair explains all fifteen rows of the largest cluster
    matches = np.abs(drawn[:, :, None, None] - u[:, None] - e) < 1e-9
    fits = np.stack([matches[..., donor == G].any(axis=-1).all(axis=1) for donor in range(12)], axis=-1)
    assert (fits.sum(axis=(1, 2)) == 1).all()
    assert stats.chisquare(fits.sum(axis=(0, 2))).pvalue > 0.001
    if scheme.startswith("rebnc"):
        assert fits[:, :, 11].sum() == 1500
    else:
        assert stats.chisquare(fits.sum(axis=(0, 1)), 1500 * probabilities).pvalue > 0.001


def test_a_donor_of_more_than_65536_rows_is_drawn_evenly():
    frame = datasets.clustered([70_000, 3, 5])
    model = rj.fit("y ~ x + (1 | g)", frame)
    errors = np.sort(model.residuals("marginal")[:70_000])
    drawn = np.sort(deviations(model, "rebnc0", 1)[0, :70_000])
    assert len(np.unique(drawn.round(10))) / 70_000 == pytest.approx(1 - np.exp(-1), abs=0.01)
    assert stats.ks_2samp(drawn - drawn.mean(), errors - errors.mean()).pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *(("small", scheme) for scheme in ("preb1", "mreb1", "parametric", "cgr")),
        *(("sleep_slope", scheme) for scheme in ("preb1", "parametric", "cgr")),
        ("sleep_uncorrelated", "mreb1"),
        ("machines", "cgr"),
        ("machines", "parametric"),
        ("sleep_ar1", "preb1"),
        ("sleep_ar1", "parametric"),
    ],
)
def test_consistent_schemes_reproduce_the_fitted_covariance(name, scheme):
    model = datasets.small_model() if name == "small" else datasets.model(name)
    drawn, V = deviations(model, scheme, 60_000), oracle.covariance(model._problem.design, model.varcomp)
    sd = np.sqrt(np.diag(V))
    assert np.abs(drawn.mean(axis=0) / sd).max() < 0.02
    assert np.abs((np.cov(drawn.T) - V) / np.outer(sd, sd)).max() < 0.04


def test_reb1_loses_residual_variance_on_unbalanced_clusters_and_preb1_does_not():
    frame = datasets.clustered(datasets.UNBALANCED)
    model = rj.fit("y ~ x + (1 | g)", frame)
    r = model.residuals("marginal")
    squares = (r - r.groupby(frame.g).transform("mean")) ** 2
    shortfall = squares.groupby(frame.g).mean().mean() / squares.mean()
    assert shortfall < 0.85
    with pytest.warns(rj.RebjaxWarning, match="preb1"):
        reb1 = rj.bootstrap(model, "reb1", 4000, seed=0)
    for boot, share in [(reb1, shortfall), (rj.bootstrap(model, "preb1", 4000, seed=0), 1)]:
        assert boot.replicates["var(Residual)"].mean() == pytest.approx(share * model.params.iloc[-1], rel=0.01)


def test_reb_schemes_do_not_warn_on_balanced_data():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rj.resample(datasets.model("dyestuff"), "REB/1", 2, seed=0).shape == (2, 30)


def test_cgr_draws_from_pools_that_were_scaled_once():
    model = datasets.small_model()
    u, e = (values - values.mean() for values in (model.ranef["g"].to_numpy(), model.residuals().to_numpy()))
    sums = u * np.sqrt(model.varcomp.iloc[0]) / rms(u) + e * np.sqrt(model.varcomp.iloc[1]) / rms(e)
    assert np.abs(deviations(model, "residual", 20)[..., None] - sums.ravel()).min(axis=-1).max() < 1e-9


@pytest.mark.parametrize(
    ("weights", "hc", "third", "fourth"),
    [
        ("mammen", "hc2", 1, 2),
        ("rademacher", "hc3", 0, 1),
        ("normal", "hc2", 0, 3),
        ("webb", "hc2", 0, 7 / 6),
        ("gamma", "hc3", 1, 4.5),
    ],
)
def test_wild_weights(weights, hc, third, fourth):
    model = datasets.small_model()
    leverage = np.diag(model.X.to_numpy() @ np.linalg.pinv(model.X))
    scaled = model.residuals("marginal").to_numpy() / (1 - leverage) ** {"hc2": 0.5, "hc3": 1}[hc]
    by_row = deviations(model, rj.Wild(hc, weights), 30_000) / scaled
    w = by_row[:, np.cumsum(SIZES) - 1]
    assert_allclose(by_row, w[:, G], atol=1e-9)
    for power, moment in enumerate([0, 1, third, fourth], 1):
        assert (w**power).mean() == pytest.approx(moment, abs=4 * (w**power).std() / np.sqrt(w.size) + 1e-9)


def test_wild_weights_belong_to_the_outermost_clusters():
    model, frame = datasets.model("machines"), datasets.data("machines")
    signs = np.sign(deviations(model, rj.Wild(weights="rademacher"), 20) / model.residuals("marginal").to_numpy())
    assert all(np.ptp(signs[:, frame.Worker == worker], axis=1).max() == 0 for worker in frame.Worker.unique())


def test_tilt_and_tether_follow_the_definition():
    model = datasets.small_model()
    raw, boot = (
        rj.bootstrap(model, "preb0", 3000, seed=2).replicates.to_numpy(),
        rj.bootstrap(model, "preb2", 3000, seed=2),
    )
    variances = raw[:, 2:].copy()
    positive = (variances > 0).all(axis=1)
    logs = np.log(variances[positive])
    values, vectors = np.linalg.eigh(np.cov(logs.T))
    white = (logs - logs.mean(axis=0)) @ vectors @ np.diag(values**-0.5) @ vectors.T
    variances[positive] = np.exp(logs.mean(axis=0) + white * logs.std(axis=0, ddof=1))
    expected = np.hstack(
        [
            raw[:, :2] - raw[:, :2].mean(axis=0) + model.fixef.to_numpy(),
            variances / variances.mean(axis=0) * model.varcomp.to_numpy(),
        ]
    )
    assert_allclose(boot.replicates, expected, rtol=1e-9)
    assert boot.n_boundary == (~positive).sum() > 0
    assert_allclose(
        boot.derive(rj.variance_ratio).replicates.variance_ratio, expected[:, 2] / expected[:, 3], rtol=1e-9
    )


def test_tilting_keeps_each_replicates_correlation():
    def correlations(scheme):
        values = rj.bootstrap(datasets.model("sleep_slope"), scheme, 300, seed=0).replicates.to_numpy()
        return values[:, 4] / np.sqrt(values[:, 2] * values[:, 3])

    assert_allclose(correlations("preb2"), correlations("preb0"), rtol=1e-9)


def test_calibration_reaches_the_inverse_information():
    model = datasets.model("sleep")
    boot = rj.bootstrap(model, "SBB.Prior.Adj", 2000, seed=0)
    assert boot.n_boundary == 0
    assert_allclose(
        boot.replicates.iloc[:, 2:].cov(),
        np.linalg.inv(oracle.information(model._problem.design, model.varcomp, True)),
        rtol=1e-6,
    )
    cut = rj.bootstrap(datasets.small_model(), "reb1_adj", 2000, seed=0)
    assert cut.n_boundary == (cut.replicates.iloc[:, 2:] == 0).any(axis=1).sum() > 0


@pytest.mark.parametrize(
    ("name", "scheme", "message"),
    [
        ("machines", "preb1", "2 grouping factors.*'parametric', 'cgr', 'wild', 'cluster'"),
        ("ovary", "two_stage", r"AR\(1\).*'preb1'.*'cluster'"),
        ("ovary", "cgr_wild", "not defined"),
        ("ovary", "within", "not defined"),
        ("sleep", "prebl", "Did you mean 'preb"),
        ("sleep", rj.Cases(["Subjet"]), "Did you mean 'Subject'"),
    ],
)
def test_undefined_combinations_are_refused_before_compiling(name, scheme, message, compilations):
    model = datasets.model(name)
    compilations.clear()
    with pytest.raises(rj.SchemeError, match=message):
        rj.bootstrap(model, scheme)
    assert not compilations


def test_spellings_and_defaults():
    from rebjax.schemes import choose

    spellings = {"PREB-1": "preb1", "REB/2": "reb2", "SBB.Prior": "reb1", "SBB.Post": "reb2", "REBnc-0": "rebnc0"}
    assert {spelling: choose(spelling).name for spelling in spellings} == spellings
    assert rj.bootstrap(datasets.small_model(), n_resamples=1).scheme == "preb1"
    assert rj.bootstrap(datasets.model("machines"), n_resamples=1, seed=0).scheme == "parametric"  # six workers
    with pytest.raises(rj.SchemeError, match="case scheme"):
        rj.resample(datasets.small_model(), "cluster", 5, seed=0)
    with pytest.raises(rj.SchemeError, match="weights='flat'"):
        rj.Wild(weights="flat")
