"""The contract that every scheme keeps: shapes, reproducibility and precision."""

import datasets
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rebjax as rj
from rebjax.models.intercept import sufficient

pytestmark = pytest.mark.filterwarnings("ignore:reb.* assumes equal cluster sizes")


@pytest.mark.parametrize("scheme", rj.SCHEMES)
def test_every_scheme_keeps_the_contract(scheme):
    model, choice = datasets.small_model(), rj.SCHEMES[scheme]
    boot = rj.bootstrap(model, scheme, 300, seed=4)
    assert list(boot.replicates.columns) == list(boot.observed.index) == list(model.params.index)
    assert boot.replicates.shape == (300, 4)
    assert set(boot.status) <= {"ok", "singular"}
    assert_array_equal(rj.bootstrap(model, scheme, 70, seed=4).extend(230).replicates, boot.replicates)
    assert not np.allclose(rj.bootstrap(model, scheme, 300, seed=5).replicates, boot.replicates)
    if not (choice.adjustment or choice.resamples_cases):
        refits = rj.refit(model, rj.resample(model, scheme, 100, seed=4))
        assert_allclose(refits.params, boot.replicates[:100], rtol=1e-8, atol=1e-11)
        assert (refits.status == boot.status[:100]).all()


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("small", "preb1"), ("small", "parametric"), ("small", "two_stage"), ("machines", "parametric")],
)
def test_batch_size_does_not_matter(name, scheme):
    model = datasets.small_model() if name == "small" else datasets.model(name)
    usual, odd = (rj.bootstrap(model, scheme, 100, seed=1, batch_size=size).replicates for size in (None, 7))
    assert_allclose(odd, usual, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(("name", "scheme"), [("sleep_slope", "preb1"), ("machines", "wild"), ("sleep_ar1", "preb1")])
def test_bootstrap_is_refit_of_resample_in_every_model_class(name, scheme):
    model = datasets.model(name)
    boot = rj.bootstrap(model, scheme, 100, seed=0).replicates
    assert_allclose(
        rj.refit(model, rj.resample(model, scheme, 100, seed=0)).params / boot.std(), boot / boot.std(), atol=1e-6
    )


def test_a_drawn_seed_is_recorded():
    first, second = (rj.bootstrap(datasets.small_model(), n_resamples=20) for _ in range(2))
    assert first.seed != second.seed
    assert_array_equal(
        rj.bootstrap(datasets.small_model(), n_resamples=20, seed=first.seed).replicates, first.replicates
    )


def test_a_new_b_seed_or_response_never_recompiles(compilations):
    def run(frame, count, seed):
        model = rj.fit("y ~ x + (1 | g)", frame)
        rj.bootstrap(model, "preb1", count, seed=seed, statistic=lambda r: r.beta[1] ** 2).confint()
        rj.refit(model, rj.resample(model, "preb1", count, seed=seed))

    run(datasets.small_data(), 10, 0)
    compilations.clear()
    run(datasets.small_data().eval("y = y ** 3"), 3001, 2**70)
    assert not compilations


def test_refit_of_a_tensor_that_spans_several_blocks():
    model = datasets.model("dyestuff")
    Y = rj.resample(model, "parametric", 1100, seed=0)
    assert_allclose(
        rj.refit(model, Y, batch_size=2).params,
        rj.bootstrap(model, "parametric", 1100, seed=0).replicates,
        rtol=1e-8,
        atol=1e-8,
    )


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *((name, "preb1") for name in datasets.INTERCEPT_MODELS),
        *(
            ("jsp728", scheme)
            for scheme in ("parametric", "cgr", "wild", "cluster", "generalized_cluster", "two_stage")
        ),
        ("sleep_slope", "parametric"),
        ("sleep_ar1", "parametric"),
    ],
)
def test_float32_is_within_a_hundredth_of_a_standard_error(name, scheme):
    single, double = (
        rj.bootstrap(datasets.model(name), scheme, 400, seed=0, dtype=dtype).replicates
        for dtype in ("float32", "float64")
    )
    error = ((single - double).abs() / double.std()).to_numpy()
    assert 0 < error.max() < 0.01


def test_summary_and_one_sided_p_value():
    boot = rj.bootstrap(datasets.small_model(), "preb1", 500, seed=0)
    values, summary = boot.replicates.to_numpy(), boot.summary()
    assert_allclose(
        summary[["mean", "se", "bias"]].T, [values.mean(0), values.std(0, ddof=1), values.mean(0) - boot.observed]
    )
    assert_allclose(boot.p_value(), (values <= 0).mean(0))
    assert_allclose(boot.p_value(1.5, "less"), (values >= 1.5).mean(0))


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_resamples": 0},
        {"n_resamples": 2.5},
        {"seed": -1},
        {"seed": "a"},
        {"dtype": "float16"},
        {"batch_size": 0},
        {"devices": 99},
        {"executor": "dask"},
        {"statistic": "icc"},
        {"progress": "yes"},
        {"scheme": 3},
    ],
    ids=str,
)
def test_bad_arguments_are_named_before_compiling(arguments, compilations):
    model = datasets.small_model()
    compilations.clear()
    with pytest.raises(rj.InputError, match=next(iter(arguments))):
        rj.bootstrap(model, **arguments)
    assert not compilations


def test_requests_that_cannot_fit_are_refused_at_once(compilations):
    model = datasets.model("mathachieve")
    compilations.clear()
    with pytest.raises(rj.TooLargeError, match=r"57,480\.0 GB.*Use bootstrap"):
        rj.resample(model, "preb1", 10**9, seed=0)
    with pytest.raises(rj.TooLargeError, match="batch_size"):
        rj.bootstrap(model, batch_size=10**9)
    assert not compilations


@pytest.mark.parametrize(
    ("scheme", "largest"), [("preb1", 9), ("mreb1", 300), ("parametric", 9), ("cgr", 9), ("cgr_wild", 9)]
)
def test_a_design_that_is_drawn_a_stretch_at_a_time_gives_the_fits_of_its_responses(scheme, largest):
    model = rj.fit("y ~ x + (1 | g)", datasets.clustered([largest, *[1, 6, 9] * 200]))
    found = rj.bootstrap(model, scheme, 8, seed=0, batch_size=200).replicates
    assert len(model._problem.padded.layout.mask) * 200 > sufficient._CACHED_FLOATS
    for replicate, y in zip(found.to_numpy(), rj.resample(model, scheme, 8, seed=0)):
        expected = rj.fit_arrays(y, model.X, model._problem.design.levels[0].codes).params
        np.testing.assert_allclose(replicate, expected, rtol=1e-8)
