"""`gekf jacobians`, run once: the paper's closed forms, its misprints, and the audit's reach."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from gekf_jax.audit import sample_states
from gekf_jax.checks import InputError
from gekf_jax.cli.app import main
from gekf_jax.filtering.linearize import autodiff
from gekf_jax.filtering.models import RandomWalk
from gekf_jax.geometry.gravity import NormalGravity, gravity_model
from gekf_jax.ins.presets import ins_filter
from gekf_jax.paper import jacobians_study
from gekf_jax.paper.closed_forms_filters import gekf_linearization, mekf_linearization
from gekf_jax.paper.closed_forms_gravity import ecef_gradient, ned_gradient
from gekf_jax.paper.jacobians import CLOSED_FORM_COUNT
from gekf_jax.report import jacobians as report
from gekf_jax.specs import ImuSpec


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    out, real, kept = tmp_path_factory.mktemp("jacobians"), jacobians_study.study_jacobians, []

    def keeping(*arguments):
        kept.append(real(*arguments))
        return kept[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jacobians_study, "study_jacobians", keeping)
        assert main(["jacobians", "--out", str(out)]) == 0
    return SimpleNamespace(
        out=out,
        study=kept[0],
        summary=json.loads((out / "summary.json").read_text()),
        page=(out / "report.html").read_text(encoding="utf-8"),
    )


def test_every_corrected_closed_form_matches_jacfwd(command):
    assert len(command.study.audits) == CLOSED_FORM_COUNT
    for name, audit in command.study.audits.items():
        assert len(command.study.forms[name].claimed.values) == 1000
        assert audit.passed and audit.error < 1e-10, f"{name}: {audit}"
        assert max(block.difference_error for block in audit.blocks) < 1e-5


def test_flipping_any_one_block_fails_the_audit_and_names_it(command):
    flipped = []
    for form in command.study.forms.values():
        for block in command.study.audits[form.name].blocks:
            here = ..., form.reference.rows[block.row], form.reference.columns[block.column]
            if not block.size:
                continue
            values = form.claimed.values.copy()
            values[here] *= -1
            (failure,) = form.reference.compare(form.claimed._replace(values=values)).failures
            assert failure.name == block.name and failure.slip.startswith("its sign is wrong")
            flipped.append(block.size)
    print(len(flipped), "blocks flipped; the smallest has size", min(flipped))
    # Counted in Eqs. 73, 87, 89, 99, 108, 21, 80 and 109, before any of Eqs. 27 and 34.
    assert len(flipped) > 13 + 13 + 16 + 3 + 12 + 4 and min(flipped) < 1e-7


def test_every_misprint_fails_as_printed_and_passes_corrected(command):
    for misprint, printed, corrected in command.study.misprints:
        assert printed.error > 1e-6 and not printed.passed, misprint.equation
        assert corrected.passed, misprint.equation


def test_substitution_restores_what_the_normal_equations_lose_at_speed(command):
    speed, as_printed, by_substitution = command.study.conditioning
    assert as_printed[speed < 10].max() < 1e-10 < as_printed[speed > 2000].min()
    assert by_substitution.max() < 1e-10


def test_the_summary_and_the_report(command, keeps_layout):
    keeps_layout("jacobians", command.out)
    summary = command.summary
    assert summary["passed"] and summary["settings"] == {"states": 1000}
    assert len({block["name"] for block in summary["blocks"]}) == len(summary["blocks"]) > 100
    assert all(block["equation"] and block["error"] < 1e-10 for block in summary["blocks"])
    equations = {misprint["equation"] for misprint in summary["misprints"]}
    assert equations >= {"74h", "80b", "88a", "88h", "97j", "100e", "100g", "109b"}
    assert "every closed form agrees" in command.page and command.page.count("<img") == 6


def test_a_wrong_closed_form_would_be_reported(command):
    study, name = command.study, "Ċ (NED)"
    claimed = study.forms[name].claimed
    wrong = study.forms[name].reference.compare(claimed._replace(values=2 * claimed.values))
    study = jacobians_study.JacobianStudy(**vars(study) | {"audits": {name: wrong}})
    assert not report.summary(study)["passed"]
    page = report.render(study)
    assert "differ from autodiff" in page and "it is 2 times the right one" in page


@pytest.mark.parametrize("name", ["normal", "series", "point-mass"])
def test_gravity_gradients_in_both_frames(name):
    gravity, geodetic = gravity_model(name, "ned"), np.array([-1.1, 2.0, 3e5])
    position = np.array([2e6, -3e6, 5.5e6])

    @jax.jit
    def pairs(position, geodetic):
        return [
            (ecef_gradient(gravity, position), jax.jacfwd(gravity.ecef)(position)),
            (ned_gradient(gravity, geodetic), jax.jacfwd(gravity.ned)(geodetic)),
        ]

    (ecef, ecef_right), (ned, ned_right) = pairs(position, geodetic)
    np.testing.assert_allclose(ecef, ecef_right, rtol=1e-11)
    np.testing.assert_allclose(ned[:, 0], ned_right[:, 0], rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(ned[:, 1], ned_right[:, 1], atol=1e-14)
    np.testing.assert_allclose(ned[:, 2], ned_right[:, 2], rtol=1e-11, atol=1e-20)


def test_closed_forms_refuse_models_that_they_do_not_cover():
    class Lunar(NormalGravity):
        pass

    state, imu = jax.tree.map(lambda leaf: leaf[0], sample_states("ned"))
    spec = ImuSpec.preset("tactical")
    extended = ins_filter("gekf", "ned", spec).with_dynamics(RandomWalk("wind", 1.0)).dynamics
    lunar = ins_filter("gekf", "ned", spec, gravity=Lunar()).dynamics
    for linearization in (mekf_linearization, gekf_linearization):
        with pytest.raises(InputError, match="its own 21 error states"):
            jax.eval_shape(linearization, extended, state.with_block("wind", 0.0), imu)
        with pytest.raises(InputError, match="gradient of Lunar"):
            jax.eval_shape(linearization, lunar, state, imu)
    assert jax.eval_shape(autodiff, lunar, state, imu).state.shape == (9, 21)
