"""URDFs as robots ship them: what urdfdom reads is read, and made-up limits are not trusted."""

import tracemalloc

import pytest

from pfdeepo_ros.data.robot import Axis, Wishes, choose_joints, markup, parse_urdf, read_urdf

LIMIT = 'lower="-2" upper="2" effort="8" velocity="4"'


def urdf(inner="", before="", after="", limit=LIMIT, name="j", kind="revolute", joint=""):
    return (
        f'{before}<robot name="r">{inner}<link name="a"/><link name="b"/>\n'
        f'<joint name="{name}" type="{kind}"><parent link="a"/><child link="b"/>'
        f"<limit {limit}/>{joint}</joint></robot>{after}"
    )


def control(body, attributes=""):
    return f'<ros2_control><joint name="j" {attributes}>{body}</joint></ros2_control>'


def axis(text, interface="effort", **wishes):
    (joint,) = choose_joints(parse_urdf(text, "r.urdf"), ["j"])
    return Axis.of(joint, interface, Wishes(**wishes), has_velocity=True)


LENIENT = {
    "dashes": urdf("<!-- ---- arm ---- -->"),
    "a joint in a comment": urdf('<!-- <joint name="k"> -->'),
    "ampersand": urdf("<gazebo>a & b &nbsp;</gazebo>"),
    "brackets in a value": urdf('<gazebo if="a<b>c"/>'),
    "no space": urdf(limit=LIMIT.replace(" ", "")),
    "spaces": urdf("< g a = '1' ></g >"),
    "unbound prefix": urdf('<sensor:camera a:b="1"/>'),
    "namespace": urdf().replace("<robot", '<robot xmlns="urn:robot"'),
    "late declaration": urdf(before='\n <?xml version="1.0"?>'),
    "doctype": urdf(before='<!DOCTYPE robot [<!ENTITY a "b">]>'),
    "control characters": urdf("<g>\x01\x1b</g>"),
    "cdata": urdf("<g><![CDATA[<a>]]></g>"),
    "bad references": urdf('<g a="&#0;&#xZ;&#99999999;"/>'),
    "siblings": urdf(before="<x/>", after="<y/></robot>"),
}


@pytest.mark.parametrize("form", LENIENT)
def test_what_is_not_strict_xml_is_read(form):
    assert parse_urdf(LENIENT[form].encode(), "r") == parse_urdf(urdf(), "r")
    assert axis(LENIENT[form]).command == (-7.2, 7.2)


@pytest.mark.parametrize("form", LENIENT)
def test_urdfdom_reads_those_too(form):
    assert pytest.importorskip("pinocchio").buildModelFromXML(LENIENT[form]).effortLimit == [8]


@pytest.mark.parametrize(
    ("name", "declared", "saved"),
    [
        ("关节", "GB2312", "gb2312"),
        ("关节", "GB2312", "utf-8"),
        ("épaule", "utf-8", "latin-1"),
        ("épaule", "utf-16", "utf-8"),
        ("épaule", "ANSI", "cp1252"),
        ("épaule", "utf-8", "utf-16-be"),
    ],
)
def test_names_are_read_in_any_encoding(name, declared, saved):
    text = urdf(before=f'<?xml version="1.0" encoding="{declared}"?>', name=f"{name}&amp;&#49;")
    assert list(parse_urdf(text.encode(saved), "r")) == [f"{name}&1"]


@pytest.mark.parametrize("fault", ["<g></h>", "<g a=1/>", "<!-- open", "<g>a < b</g>"])
def test_broken_xml_is_refused_with_its_line(fault):
    with pytest.raises(ValueError, match="r is not valid XML: line 2 has"):
        parse_urdf(urdf(joint=fault), "r")


def test_leftover_xacro_is_noted_where_the_robot_does_without_it():
    ends = '<param name="min">${-2*4}</param><param name="max">5</param>'
    found = axis(urdf(control(f'<command_interface name="effort">{ends}</command_interface>')))
    assert found.command == pytest.approx((-7.35, 4.35))
    assert "effort min of 'j' is '${-2*4}'" in found.notes[0]
    text = urdf('<xacro:include filename="hand.xacro"/>')
    assert "xacro FILE" in axis(text).notes[0]
    with pytest.raises(ValueError, match=r"no joint 'finger'.*xacro FILE"):
        choose_joints(parse_urdf(text, "r"), ["finger"])


@pytest.mark.parametrize(
    ("entry", "kind"),
    [
        ("", "mimic"),
        (control('<state_interface name="position"/>'), "mimic"),
        (control('<command_interface name="effort"/>', 'mimic="true"'), "mimic"),
        (control('<param name="mimic">k</param><command_interface name="effort"/>'), "mimic"),
        (control('<command_interface name="effort"/>', 'mimic="False"'), "revolute"),
        (control('<command_interface name="effort"/>'), "revolute"),
    ],
)
def test_a_mimic_joint_can_be_commanded_where_ros2_control_says_so(entry, kind):
    assert parse_urdf(urdf(entry, joint='<mimic joint="k"/>'), "r")["j"].kind == kind


@pytest.mark.parametrize(
    ("effort", "velocity"), [(1000, 3), (999.9, 3), (9999, 3), (5e4, 3), (123456, 3), (100, 100)]
)
def test_a_placeholder_does_not_bound_a_command(effort, velocity):
    text = urdf(limit=f'lower="-2" upper="2" effort="{effort}" velocity="{velocity}"')
    with pytest.raises(ValueError, match="placeholder; give the true limit with --max-effort"):
        axis(text)
    found = axis(text, max_effort=2.7)
    assert found.command.high == pytest.approx(2.43)
    assert ["--max-velocity" in note for note in found.notes] == [True] * (velocity == 100)
    assert axis(text, "position").command.high == 2


@pytest.mark.parametrize("effort", [100, 330, 1250])
def test_a_strong_joint_is_believed(effort):
    found = axis(urdf(limit=LIMIT.replace('"8"', f'"{effort}"')))
    assert (found.command.high, found.notes) == (pytest.approx(0.9 * effort), ())


def test_a_placeholder_is_not_the_only_fence():
    with pytest.raises(ValueError, match=r"placeholder.*--max-velocity"):
        axis(urdf(limit='effort="2" velocity="1000"', kind="continuous"))
    with pytest.raises(ValueError, match=r"placeholder.*--lower and --upper"):
        axis(urdf(limit='lower="-999" upper="999" effort="2" velocity="3"'))


@pytest.mark.parametrize(("lower", "noted"), [(0, True), (-0.1, True), (-1, False), (0.5, False)])
def test_a_home_on_the_end_stop_is_noted(lower, noted):
    notes = axis(urdf(limit=LIMIT.replace('"-2"', f'"{lower}"'))).notes
    assert ["'j' is outside its state limits" in note for note in notes] == [True] * noted


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "r.urdf").open("wb") as file:
        file.truncate(10 * markup.MAX_BYTES)
    tracemalloc.start()
    with pytest.raises(ValueError, match="more than 10,000,000 bytes"):
        read_urdf(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * markup.MAX_BYTES
    with pytest.raises(ValueError, match="more than 300,000 tags"):
        parse_urdf(urdf("<a/>" * markup.MAX_MARKS), "r")
