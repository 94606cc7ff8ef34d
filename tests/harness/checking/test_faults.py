"""Each fault is planted in a hand-written library, and must be found, placed and named, with nothing else."""

import json
import math

import pytest

import gefunc_py as gf

# variant: kind, row, variable
FAULTS = {
    "sign": ("wrong_sign", "bowl", "c"),
    "one_branch": ("wrong_sign", "link", "c"),
    "factor": ("wrong_derivative", "bowl", "b"),
    "slightly": ("wrong_derivative", "bowl", "c"),
    "swapped": ("wrong_slot", "link", "a"),
    "packed": ("wrong_slot", "link", "c"),
    "unwritten": ("unwritten_derivative", "bowl", "c"),
    "unwritten_constant": ("unwritten_derivative", "wave", "z"),
    "adds": ("unwritten_derivative", "bowl", "c"),
    "stray": ("derivative_outside_pattern", "bowl", "a"),
    "outside": ("dependence_outside_pattern", "wave", "c"),
    "outside_step": ("dependence_outside_pattern", "wave", "c"),
    "x_for_v": ("product_uses_x", "wave", "a"),
    "half_hessian": ("wrong_product", "wave", "b"),
    "product_slightly": ("wrong_product", "bowl", "c"),
    "stale_vector": ("stale_product", "wave", "a"),
    "no_mode_5": ("fatal_return", "wave", None),
    "count_high": ("constant_count", None, None),
    "count_low": ("constant_count", None, None),
    "varying": ("varying_constant", "bowl", "b"),
    "constant_from_x": ("varying_constant", "bowl", "b"),
    "wrong_constant": ("wrong_constant", "wave", "z"),
    "clears_d": ("constants_clear_d", "wave", None),
    "needs_mode_4": ("needs_mode_4", "bowl", None),
    "nan": ("not_finite", "link", None),
    "unguarded": ("not_finite", "link", None),
    "nan_derivative": ("not_finite", "bowl", "b"),
    "value_or_derivatives": ("unwritten_value", "wave", None),
    "newpt_inverted": ("stale_cache", "wave", None),
    "cached_once": ("stale_cache", "wave", None),
    "cached_in_row_1": ("stale_cache", "wave", None),
    "cached_with_dodrv": ("stale_cache", "wave", "a"),
    "cache_watches_a": ("stale_cache", "wave", None),
    "needs_row_1": ("stale_cache", "link", None),
    "needs_dofunc": ("flag_dependence", "link", "a"),
    "second_solve": ("second_solve", "bowl", None),
    "random_noise": ("noisy_values", "bowl", None),
    "rough_noise": ("noisy_values", "bowl", None),
    "six_decimals": ("noisy_values", "bowl", None),
    "ripple": ("noisy_values", "bowl", None),
    "writes_x": ("writes_x", "link", "c"),
    "past_d": ("buffer_overrun", "bowl", None),
    "far_past_d": ("buffer_overrun", "bowl", None),
    "before_d": ("buffer_overrun", "bowl", None),
    "past_f": ("buffer_overrun", "link", None),
    "past_icntr": ("buffer_overrun", None, None),
    "newline": ("bad_message", None, None),
    "buffered_newline": ("bad_message", None, None),
    "long_message": ("bad_message", None, None),
    "endless_paths": ("bad_handshake", None, None),
    "code_2": ("fatal_return", "bowl", None),
    "code_7": ("bad_return_code", "bowl", None),
    "never": ("cannot_evaluate", "wave", None),
    "crash": ("crash", "bowl", None),
    "exit": ("exit", "bowl", None),
    "exit_when_negative": ("exit", "link", None),
    "crash_at_start": ("crash", None, None),
    "crash_at_end": ("crash", None, None),
    "touches_null": ("crash", None, None),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_found(planted, variant, name):
    variant(name)
    report = gf.check(**planted)
    assert not report.ok
    first = report.findings[0]
    assert (first.kind, first.row, first.variable) == FAULTS[name], report
    assert {finding.kind for finding in report.findings} == {first.kind}, report
    assert first.cause and first.kind in str(report)
    assert json.loads(json.dumps(report.as_dict(), allow_nan=False))["findings"][0]["kind"] == first.kind


@pytest.mark.parametrize("start", [0, 1, None])
@pytest.mark.parametrize(
    "name", ["sign", "swapped", "packed", "x_for_v", "varying", "outside", "cached_once"]
)
def test_a_special_start_hides_nothing(planted, variant, name, start):
    variant(name)
    report = gf.check(**{**planted, "start": start})
    assert {finding.kind for finding in report.findings} == {FAULTS[name][0]}, report


@pytest.mark.parametrize("like", ["conopt", "ipopt"])
@pytest.mark.parametrize("name", ["right", "clears_d_in_mode_3", "wants_a_path"])
def test_the_right_library_passes(planted, variant, name, like):
    variant(name)
    report = gf.check(**planted, like=like)
    assert report.ok and not report.warnings and not report.unjudged, report
    assert any("8 of 8 derivatives" in line for line in report.checked)
    assert report.messages == ("Planted library.",)


def test_a_finding_has_the_point_and_both_numbers(planted, variant):
    variant("slightly")
    (finding,) = gf.check(**planted).findings
    assert finding.point == {"b": 1, "c": 1.3, "w": 0}
    assert finding.returned == pytest.approx(1.0001 * math.exp(1.3), rel=1e-12)
    assert finding.expected == pytest.approx(math.exp(1.3), rel=1e-9)
    assert "1 part in 10,000" in finding.cause


def test_fixed_variables_hide_nothing(planted, variant):
    fixed = {"lower": {"c": 1.3}, "upper": {"c": 1.3}}
    variant("outside")
    (finding,) = gf.check(**planted, **fixed).findings
    assert (finding.variable, "fixed" in finding.message) == ("c", True)
    variant("sign")
    assert [each.kind for each in gf.check(**planted, **fixed).findings] == ["wrong_sign"]


def test_a_hang_names_the_call(planted, variant):
    variant("hang")
    (finding,) = gf.check(**planted, timeout=1).findings
    assert (finding.kind, finding.row, finding.point["c"]) == ("hang", "bowl", 1.3)
    assert "mode 3" in finding.call and "row 2" in finding.call and "Dodrv=1" in finding.call


def test_a_missing_export_points_to_the_name_that_is_there(compiled):
    (finding,) = gf.check(compiled("misnamed", ("gefunc_",)), pattern=[[1]]).findings
    assert finding.kind == "missing_export" and "bind(c" in finding.cause


def test_gefunc2_alone_is_a_missing_export(compiled):
    (finding,) = gf.check(compiled("second_only", ("gefunc2",)), pattern=[[1]]).findings
    assert finding.kind == "missing_export"


@pytest.mark.parametrize("name", ["one_branch", "unguarded", "exit_when_negative"])
def test_what_lies_beyond_the_bounds_is_no_fault(planted, variant, name):
    variant(name)
    assert gf.check(**planted, lower={"a": 0, "c": 0})


def test_refused_sizes_quote_the_library(planted):
    (finding,) = gf.check(planted["library"], pattern=[[1, 1]]).findings
    assert finding.kind == "fatal_return" and "Wrong sizes." in finding.message


def test_gefunc2_must_pass_its_memory_on(handshake, variant):
    assert gf.check(**handshake).ok
    variant("loses_usrmem")
    (finding,) = gf.check(**handshake).findings
    assert finding.kind == "bad_message" and "usrmem" in finding.message


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("prints", "prints"),
        ("mode_5_keeps_cache", "stale_cache"),
    ],
)
def test_what_may_never_matter_is_a_warning(planted, variant, name, kind):
    variant(name)
    report = gf.check(**planted)
    assert report.ok and [warning.kind for warning in report.warnings] == [kind], report


def test_calling_msgcb_without_a_test_for_null_gets_only_a_note(planted, variant):
    variant("trusts_callback")
    report = gf.check(**planted)
    assert report.ok and not report.warnings, report
    assert "crash" not in str(report) and any("msgcb" in line for line in report.unjudged)


def test_like_ipopt_never_calls_modes_4_and_5(planted, variant):
    for name in ("clears_d", "no_mode_5"):
        variant(name)
        assert gf.check(**planted, like="ipopt").ok


def test_the_options_of_conopts_debugger(planted, variant):
    variant("slightly")  # off by 3.7e-4 at the start, and by more at a distant point
    assert gf.check(**planted, max_curvature=1e5).ok
    assert not gf.check(**planted, max_curvature=1e2).ok
    off = gf.check(**planted, debug_every=0)
    assert off.ok and "debugger is off" in off.unjudged[0]
    variant("outside")
    assert gf.check(**planted, zero_noise=1e-5).ok
    variant("x_for_v")
    report = gf.check(**planted, max_findings=2)
    assert (len(report.findings), report.omitted) == (2, {"product_uses_x": 4})
    with pytest.raises(gf.GefuncError, match="max_findings is 0"):
        gf.check(**planted, max_findings=0)
