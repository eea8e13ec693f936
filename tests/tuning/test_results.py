import dataclasses
from types import SimpleNamespace

from gekf_jax.tuning.results import Fitted, Tuning


def test_a_fit_summarises_itself_and_becomes_a_data_frame():
    fields = dict.fromkeys(field.name for field in dataclasses.fields(Tuning))
    fields |= {
        "parameters": {"gnss.position_delay": Fitted(0.0, 0.11, 0.111, 0.1, 0.125, True)},
        "before": SimpleNamespace(held_out_nis_per_dof=7.0),
        "after": SimpleNamespace(held_out_nis_per_dof=1.0),
        "improved": True,
        "warnings": ("Look at <this>.",),
    }
    fit = Tuning(**fields)
    assert fit.to_polars().rows() == [("gnss.position_delay", 0.0, 0.11, 0.111, 0.1, 0.125, True)]
    summary, _, row, warning = str(fit).splitlines()
    assert "7.00 before, 1.00 after" in summary and warning == "Warning: Look at <this>."
    assert row.split() == ["gnss.position_delay", "0", "0.11", "0.1", "to", "0.125", "yes"]
    assert "Look at &lt;this&gt;." in fit._repr_html_()
