from dataclasses import replace

from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding, sentences

FEW = Finding("few moves", "{axis} makes {count:move}.", "The log of {axis} is short.", "Record {least} or more.")


def test_an_axis_is_named_only_among_several():
    few = FEW.filled(count=1, least=10)
    assert str(few.on(["x"], 0)) == "The axis makes 1 move. The log of the axis is short. Record 10 or more."
    assert str(few.on(["x", "y"], 1)) == "Axis 'y' makes 1 move. The log of axis 'y' is short. Record 10 or more."


def test_numbers_are_worded_and_a_users_braces_stay():
    finding = Finding("all", "{size}, {share:%}, {ratio:x}, {gain}, {terms} in {file}")
    values = {"size": (1.8e-5, "m"), "share": 0.123, "ratio": 3.5, "gain": 1 / 3, "terms": ["a", "b", "c"]}
    text = str(finding.filled(**values, file=r"{size}\1{.csv"))
    assert text == r"18.0 µm, 12%, 3.50×, 0.333, a, b and c in {size}\1{.csv"


def test_warnings_follow_the_findings():
    findings = [Finding("a", "Wrong."), Finding("b", "", remedy="Do this.", severity="advice"), Finding("a", "Wrong.")]
    assessment = Assessment(findings=findings)
    assert (assessment.warnings, sentences(findings, "advice")) == (["Wrong."], ["Do this."])
    assert replace(assessment, findings=[]).warnings == []
