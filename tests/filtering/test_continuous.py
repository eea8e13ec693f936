"""Table 1 taken literally: against exact linear theory, and as the reference for the fast filters.

The inertial f and C below are typed from the paper onto flat arrays, apart from the package's.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from gekf_jax.checks import InputError
from gekf_jax.filtering.continuous import ContinuousEstimate, ContinuousGekf
from gekf_jax.filtering.errors import GeometricError
from gekf_jax.filtering.linearize import autodiff
from gekf_jax.filtering.models import Measurement
from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.geometry import earth, quaternion
from gekf_jax.geometry.conversions import from_euler
from gekf_jax.geometry.gravity import SeriesGravity
from gekf_jax.geometry.vectors import skew
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.ins.presets import ins_filter, prior
from gekf_jax.ins.state import nav_state
from gekf_jax.paper.closed_forms_filters import gekf_linearization, mekf_linearization
from gekf_jax.specs import ImuSpec, StartSpec

SPIN = 7.292115e-5
IMU = ImuSpec(2e-3, 2e-2, 1e-3, 1e-2, 0.01, 0.2, 0.01, 0.01)
UPDATES, INTERVAL, SUBSTEPS = 4, 0.5, (4, 8, 16, 32)
SPEEDS = {"aircraft": (200.0, -120.0, 15.0), "orbital": (5000.0, -5500.0, 300.0)}


def imu_at(time):
    time = jnp.asarray(time)[..., None]
    gyro = 0.4 * jnp.sin(jnp.array([1.1, 0.7, 1.6]) * time + jnp.array([0.3, 2.0, 4.0]))
    return ImuSample(gyro, 6 * jnp.cos(jnp.array([0.9, 1.4, 0.6]) * time) - jnp.array([0, 0, 9.8]))


def paper_dynamics(frame, time, x, w, _):
    """Eqs. 68 and 90-96."""
    q, (p, v, beta_g, beta_a, k_g, k_a) = x[:4], x[4:].reshape(6, 3)
    (eta_gv, eta_gu, eta_av, eta_au), imu = w.reshape(4, 3), imu_at(time)
    A = quaternion.to_matrix(q) / (q @ q)
    a = A.T @ ((1 - k_a) * (imu.accel - beta_a - eta_av))
    if frame == "ecef":
        frame_rate = jnp.array([0, 0, SPIN])
        W, p_rate = skew(frame_rate), v
        v_rate = -W @ W @ p - 2 * W @ v + a - 3.986004415e14 * p / (p @ p) ** 1.5
    else:
        (phi, _, h), (vN, vE, vD) = p, v
        sin, cos, (M, N) = jnp.sin(phi), jnp.cos(phi), (R + h for R in earth.radii(phi))
        frame_rate = jnp.array([SPIN * cos + vE / N, -vN / M, -SPIN * sin - vE * sin / cos / N])
        p_rate, east = jnp.array([vN / M, vE / N / cos, -vD]), vE / N / cos + 2 * SPIN
        v_rate = a + SeriesGravity().ned(p)
        v_rate += jnp.array(
            [
                -east * vE * sin + vN * vD / M,
                east * vN * sin + vE * vD / N + 2 * SPIN * vD * cos,
                -(vE**2) / N - vN**2 / M - 2 * SPIN * vE * cos,
            ]
        )
    q_rate = quaternion.xi(q) @ ((1 - k_g) * (imu.gyro - beta_g - eta_gv) - A @ frame_rate) / 2
    return jnp.concatenate([q_rate, p_rate, v_rate, eta_gu, eta_au, jnp.zeros(6)])


def paper_error_map(x):
    """Eqs. 80a and 109a."""
    q, (_, v, *imu_errors) = x[:4], x[4:].reshape(6, 3)
    velocity = -skew(v) @ quaternion.to_matrix(q).T
    first = [quaternion.xi(q) / 2, jnp.zeros((3, 3)), velocity, *map(skew, imu_errors)]
    return jnp.hstack([jnp.vstack(first), np.eye(22, 18, -4)])


def normalize(x):
    return x.at[:4].divide(jnp.linalg.norm(x[:4]))


def sense(x):
    """The position, the velocity, and one direction in body axes, which turns the attitude hard."""
    seen = quaternion.to_matrix(x[:4]) @ jnp.array([0.6, 0.0, 0.8]) / (x[:4] @ x[:4])
    return jnp.concatenate([x[4:10], seen])


class Sensor(Measurement):
    def expected(self, state, context):
        return sense(jnp.concatenate(state.values))


def with_values(state, x):
    return state.replace(**dict(zip(state.names, [x[:4], *x[4:].reshape(6, 3)], strict=True)))


def units(frame, x):
    """Of the paper's errors, in the filters' own: an NED position is in radians, not metres."""
    metres = earth.metres_per_unit(x[4:7]) if frame == "ned" else np.ones(3)
    return np.concatenate([np.ones(3), metres, np.ones(15)])


def to_physical(frame, x):
    """T, from the paper's C = diag(½Ξ, I) T."""
    C = np.asarray(paper_error_map(x))
    return units(frame, x)[:, None] * np.vstack([np.eye(3, 21), C[4:]])


class Comparison:
    """One flight, with a 25° attitude error and large biases, filtered literally and fast."""

    def __init__(self, frame, speed):
        random, self.frame = np.random.default_rng(1), frame
        state = nav_state(frame, [0.9, -2.0, 9e3], SPEEDS[speed], from_euler([0.5, -0.8, 2.0]))
        state = state.replace(
            gyro_bias=np.array([0.03, -0.05, 0.02]),
            accel_bias=np.array([0.8, 0.5, -1.0]),
            gyro_scale=np.array([0.04, -0.02, 0.03]),
            accel_scale=np.array([-0.03, 0.05, 0.02]),
        )
        self.start = prior(state, StartSpec(np.radians(15), 3.0, 1.0), IMU)
        x = jnp.concatenate(state.values)
        self.sigma = np.r_[3 / np.abs(units(frame, x)[3:6]), [0.5] * 3, [0.1] * 3]
        error = np.sqrt(np.diag(self.start.covariance)) * random.normal(size=21)
        error[:3] = np.radians([15, -14, 14])
        truth = jnp.concatenate(state.add(error).values)

        inward = np.linalg.inv(to_physical(frame, x))
        P = inward @ self.start.covariance @ inward.T
        unseen = literal(frame)(truth, P, np.full((UPDATES, 9), np.nan), self.sigma).state
        self.values = jax.vmap(sense)(unseen) + self.sigma * random.normal(size=(UPDATES, 9))
        self.reference = literal(frame)(x, P, self.values, self.sigma)

    def fast(self, name, substeps, linearization=autodiff):
        """Every step size is padded to one length by steps of no duration."""
        most = max(SUBSTEPS)
        fractions = np.minimum(np.arange(most + 1) / substeps, 1)
        time = INTERVAL * (np.arange(UPDATES)[:, None] + fractions)
        before, after = time[:, :-1].ravel(), time[:, 1:].ravel()
        inputs = mean_between(imu_at(before), imu_at(after), after - before)
        due = np.arange(UPDATES * most) % most == most - 1
        aid = Aid(Sensor(), np.repeat(self.values, most, axis=0), self.sigma, due=due)
        filter = ins_filter(name, self.frame, IMU, gravity="paper", linearization=linearization)
        result = fast_run(filter, self.start, Schedule(after - before, inputs, {"all": aid}))
        assert result.status == 0
        return result.belief

    def gaps(self, name, substeps):
        """The last estimate's distance from Table 1's in sigmas, and the covariance's, whitened."""
        belief, (x, P) = self.fast(name, substeps), (part[-1] for part in self.reference)
        T = to_physical(self.frame, x)
        root = np.linalg.cholesky(T @ P @ T.T)
        state = np.linalg.solve(root, belief.state.subtract(with_values(belief.state, x)))
        covariance = np.linalg.solve(root, np.linalg.solve(root, belief.covariance).T)
        return np.linalg.norm(state), np.linalg.norm(covariance - np.eye(21), 2)


fast_run = jax.jit(functools.partial(run, save=None))


@functools.cache
def literal(frame):
    densities = np.repeat(
        [IMU.gyro_noise, IMU.gyro_bias_walk, IMU.accel_noise, IMU.accel_bias_walk], 3
    )
    dynamics = functools.partial(paper_dynamics, frame)
    table = ContinuousGekf(
        dynamics, paper_error_map, np.diag(densities**2), normalize, tolerance=1e-12
    )
    time = INTERVAL * np.arange(UPDATES + 1)
    return jax.jit(
        lambda x, P, y, sigma: table.run(
            ContinuousEstimate(x, P), time, sense, y, jnp.diag(sigma**2)
        )
    )


@pytest.fixture(scope="module", params=[(f, s) for f in ("ecef", "ned") for s in SPEEDS], ids=str)
def flight(request):
    return Comparison(*request.param)


def test_the_fast_gekf_converges_on_table_1_at_second_order(flight):
    gaps = np.array([flight.gaps("gekf", substeps) for substeps in SUBSTEPS])
    orders = np.log2(gaps[:-1] / gaps[1:])
    print(flight.frame, "gaps (estimate, covariance):", gaps[-1], "orders:", orders.T)
    np.testing.assert_allclose(orders, 2, atol=0.15)
    assert (gaps[-1] < 2e-3).all()


def test_the_fast_gekf_reports_the_covariance_of_table_1(flight):
    belief, (x, P) = flight.fast("gekf", max(SUBSTEPS)), (part[-1] for part in flight.reference)
    P = P * np.outer(*[units(flight.frame, x)] * 2)
    sigma = np.sqrt(np.diag(P))
    assert np.abs((GeometricError().covariance(belief) - P) / np.outer(sigma, sigma)).max() < 1e-3


def test_table_1_is_the_mekf_with_reset_and_not_the_classic_mekf(flight):
    with_reset, classic = (flight.gaps(name, max(SUBSTEPS)) for name in ("mekf-reset", "mekf"))
    print(flight.frame, "MEKF with reset:", with_reset, "classic:", classic)
    assert max(with_reset) < 2e-3
    assert min(classic) > 100 * max(with_reset)
    np.testing.assert_allclose(flight.gaps("mekf", max(SUBSTEPS) // 2), classic, rtol=0.05)


@pytest.mark.parametrize(
    ("name", "linearization"), [("gekf", gekf_linearization), ("mekf", mekf_linearization)]
)
def test_closed_forms_and_autodiff_give_the_same_filter(flight, name, linearization):
    by_hand, automatic = flight.fast(name, 32, linearization), flight.fast(name, 32)
    sigma = np.sqrt(np.diag(automatic.covariance))
    state = np.abs(by_hand.state.subtract(automatic.state) / sigma).max()
    covariance = np.abs((by_hand.covariance - automatic.covariance) / np.outer(sigma, sigma)).max()
    print(flight.frame, name, "closed forms against autodiff:", state, covariance)
    assert state < 1e-7 and covariance < 1e-9


# A damped oscillator, whose errors are measured in axes that turn and stretch with the state.
A, Q, R = np.array([[0.0, 1.0], [-4.0, -0.3]]), np.array([[0.2]]), 0.01
START = ContinuousEstimate(np.array([1.0, -0.5]), np.array([[0.3, 0.1], [0.1, 0.2]]))


def twisted(x):
    return jnp.array([[jnp.cos(x[0]), -jnp.sin(x[0])], [jnp.sin(x[0]), jnp.cos(x[0])]]) * jnp.exp(x)


def oscillator(noise=Q, **options):
    def dynamics(time, x, w, push):
        return A @ x + jnp.array([0.0, 1.0]) * (w[0] + (0.0 if push is None else push))

    return ContinuousGekf(dynamics, twisted, noise, **options)


def test_any_error_map_gives_the_kalman_filter_on_a_linear_model():
    time, pushes = np.array([0.0, 0.4, 1.5, 1.5, 1.7]), np.array([1.0, -2.0, 0.0, 0.5])
    values = np.array([[0.6], [np.nan], [-0.9], [-0.7]])
    got = oscillator().run(START, time, lambda x: x[0], values, R, pushes)

    x, P = START.state, twisted(START.state) @ START.covariance @ twisted(START.state).T
    for k, dt in enumerate(np.diff(time)):
        van_loan = scipy.linalg.expm(np.block([[-A, np.diag([0, Q[0, 0]])], [0 * A, A.T]]) * dt)
        Phi = van_loan[2:, 2:].T
        x = Phi @ x + np.linalg.solve(A, Phi - np.eye(2))[:, 1] * pushes[k]
        P = Phi @ P @ Phi.T + Phi @ van_loan[:2, 2:]
        if not np.isnan(values[k, 0]):
            gain = P[0] / (P[0, 0] + R)
            x, P = x + gain * (values[k, 0] - x[0]), P - np.outer(gain, P[0])
        C = twisted(got.state[k])
        np.testing.assert_allclose(got.state[k], x, atol=1e-8)
        np.testing.assert_allclose(C @ got.covariance[k] @ C.T, P, atol=1e-8)


def test_the_gradient_reaches_the_noise_density():
    @jax.jit
    @jax.value_and_grad
    def variance(density):
        return oscillator(density * jnp.eye(1)).predict(START, 0.0, 1.0).covariance[1, 1]

    (low, slope), (high, _) = variance(0.2), variance(0.4)
    np.testing.assert_allclose(slope, (high - low) / 0.2, rtol=1e-6)


def test_too_few_steps_give_nan_and_not_a_wrong_answer():
    assert np.isnan(oscillator(max_steps=2).predict(START, 0.0, 5.0).state).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oscillator(np.ones(3)), "square matrix"),
        (lambda: oscillator().predict(START, 1.0, 0.0), "end - start"),
        (lambda: oscillator().predict(START._replace(covariance=np.eye(3)), 0, 1), "covariance"),
        (lambda: ContinuousGekf(None, lambda x: jnp.eye(3), Q).predict(START, 0, 1), "a row for"),
        (lambda: oscillator().update(START, lambda x: x, [1.0], R), "The reading must"),
        (lambda: oscillator().update(START, lambda x: x, np.ones(2), R), "reading's covariance"),
        (lambda: oscillator().run(START, [0, 1], lambda x: x[0], [1, 2], R), "the start's"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
