import numpy as np
import pytest
from scipy import stats

from gekf_jax import InputError
from gekf_jax.metrics import percentile
from gekf_jax.metrics.percentiles import ranks, runs_to_decide


@pytest.mark.parametrize(("count", "percent"), [(72, 95), (128, 50), (128, 95), (1000, 99)])
def test_it_is_numpys_percentile_with_scipys_interval(count, percent):
    errors = np.random.default_rng(count).rayleigh(size=count)
    interval = stats.quantile_test(errors, p=percent / 100).confidence_interval(0.95)
    value = np.percentile(errors, percent, method="inverted_cdf")
    assert percentile(errors, percent) == (value, interval.low, interval.high)


@pytest.mark.parametrize(("count", "percent"), [(128, 50), (128, 95), (512, 95)])
@pytest.mark.parametrize("law", [stats.rayleigh, stats.lognorm(2.0)], ids=["rayleigh", "heavy"])
def test_the_interval_covers_the_true_percentile_as_often_as_it_says(law, count, percent):
    true = law.ppf(percent / 100)
    samples = law.rvs(size=(2000, count), random_state=1)
    found = np.array([percentile(errors, percent) for errors in samples])
    covered = np.mean((found[:, 1] <= true) & (true <= found[:, 2]))
    # Ranks are whole numbers, so the chance is a little over 95%.
    exact = np.diff(stats.binom.cdf(np.array(ranks(count, percent)) - 1, count, percent / 100))[0]
    assert 0.95 <= exact < 0.98
    assert covered == pytest.approx(exact, abs=3.3 * np.sqrt(exact * (1 - exact) / 2000))


def test_too_few_runs_leave_an_end_open_and_a_failed_run_counts_as_infinite():
    assert percentile(np.ones(71), 95) == (1, 1, np.inf)
    assert percentile([1.0, np.nan, 2.0, np.nan], 75).value == np.inf
    assert percentile([1.0, 2.0], 50) == (1, 0, np.inf)


def test_the_runs_that_would_decide():
    assert runs_to_decide(20, 20, 95) == 72  # the least n with 0.95ⁿ below 2.5%
    assert runs_to_decide(95, 100, 95) is None
    for below in (94, 96):
        normal = 1.96**2 * 0.95 * 0.05 / 0.01**2
        assert runs_to_decide(below, 100, 95) == pytest.approx(normal, rel=0.1)


@pytest.mark.parametrize(("errors", "percent"), [([1.0], 100), ([-1.0], 50), ([[1.0]], 50)])
def test_bad_input_is_refused(errors, percent):
    with pytest.raises(InputError):
        percentile(errors, percent)
