"""Any atlas: by name, as an annotation, or as a labelled volume."""

import shutil
import struct

import nibabel
import numpy as np
import pytest
from cortices import AFFINE, TO_MRI, white, write_annot
from support import evoked, locate, warned

import quietfield as qf
from quietfield.anatomy.labelled import is_on_subject, read_labelled
from quietfield.anatomy.mri import surface_to_scanner, template_brain
from quietfield.anatomy.spaces import TO_MM
from quietfield.read.area_names import read_annot, read_names
from quietfield.results.rows import source_rows

MNI = np.array([[4.0, 0, 0, -78], [0, 4, 0, -110], [0, 0, 4, -50], [0, 0, 0, 1]])


def named(**options):
    (row,) = source_rows(locate(evoked(), "music", **options))
    return row["area"], row["atlas"]


def sides(path, affine=MNI, left=7, right=300):
    """A ball of 60 mm in the brain, cut at the midline."""
    shape = (40, 48, 36) if affine is MNI else (128, 128, 128)
    middle = [0, -18, 18] if affine is MNI else [5, -5, -5]
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) - middle
    inside = np.linalg.norm(places, axis=-1) < (60 if affine is MNI else 48)
    codes = np.where(places[..., 0] < 0, left, right) * inside
    nibabel.Nifti1Image(codes.astype(np.float32), affine).to_filename(path)
    return path


@pytest.mark.parametrize(("name", "title"), [("aal", "AAL"), ("AAL3", "AAL3"), ("hcpex", "HCPEx")])
def test_packaged_atlases_name_the_side(name, title):
    area, atlas = named(atlas=name)
    assert area.startswith("left ") and "_" not in area and atlas == title


def test_a_subjects_annotation_serves_where_it_has_no_volume(someone, tmp_path):
    assert named(**someone) == ("back-lh", "halves.annot")
    root = shutil.copytree(someone["subjects_dir"], tmp_path / "subjects")
    for side in ("lh", "rh"):
        path = root / "someone" / "label" / f"{side}.aparc.annot"
        write_annot(path, white(side)[:, 2] > 0, ("unknown", "precentral"))
    assert named(**someone | {"subjects_dir": root}) == ("left precentral gyrus", "aparc.annot")


def test_an_annotation_of_fsaverage_serves_in_the_template(someone):
    path = someone["subjects_dir"] / "someone" / "label" / "rh.halves.annot"
    assert named(atlas=path) == ("back-lh", "halves.annot")


@pytest.mark.parametrize("own", [True, False])
def test_an_annotation_of_another_mesh_is_refused(someone, own, tmp_path):
    write_annot(tmp_path / "lh.x.annot", np.arange(5000) % 2)
    with pytest.raises(qf.InputError, match=r"rh\.x\.annot is missing"):
        named(atlas=tmp_path / "lh.x.annot")
    write_annot(tmp_path / "rh.x.annot", np.arange(5000) % 2)
    with pytest.raises(qf.InputError, match=r"lh\.x\.annot has 5,000 vertices.*subject"):
        named(atlas=tmp_path / "lh.x.annot", **(someone if own else {}))


def test_a_labelled_volume_takes_its_names_from_the_table_beside_it(tmp_path):
    assert named(atlas=sides(tmp_path / "a.nii.gz")) == ("area 7", "a.nii.gz")
    (tmp_path / "a.tsv").write_text("index\tname\n7\twest\n")
    result = locate(evoked(), "lcmv", atlas=tmp_path / "a.nii.gz")
    assert warned(result, "areas_unnamed", codes=[300])
    result.save(tmp_path / "out", report=False)
    (tmp_path / "a.nii.gz").unlink()
    back = qf.read_result(tmp_path / "out")
    assert back.areas() == [[("west", 1)]]
    assert back.area_time_courses(evoked(), "anatomy").ch_names == ["west", "area 300"]


def test_a_volume_on_the_subjects_voxels_is_in_its_scanner_frame(someone, tmp_path):
    result = locate(evoked(), "music", atlas=sides(tmp_path / "a.nii", AFFINE), **someone)
    assert result.places()[0].name == "area 7" and result._named.own
    assert not locate(evoked(), "music", atlas=sides(tmp_path / "b.nii"), **someone)._named.own


def test_what_is_no_atlas_is_refused(tmp_path):
    rng, moved = np.random.default_rng(0), MNI.copy()
    nibabel.Nifti1Image(rng.integers(0, 99, (20, 20, 20), np.int16), MNI).to_filename(
        tmp_path / "t1.nii"
    )
    moved[:3, 3] = 0
    codes = nibabel.load(sides(tmp_path / "a.nii")).get_fdata()
    nibabel.Nifti1Image(codes, moved).to_filename(tmp_path / "off.nii")
    for given, cause in (("t1.nii", "no labelled"), ("off.nii", "in the brain"), ("x", "aal3")):
        with pytest.raises(qf.InputError, match=cause):
            named(atlas=tmp_path / given, trans=TO_MRI)


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n1\tarea 1\t#fff\n20\tV2\t#000\n",
        "name;id\narea 1;1\nV2;20\n",
        "# a table\n1  area 1   \n20 V2  255 0 0 0\n",
        '1 255 0 0 1 1 1 "area 1"\n20 0 0 9 1 1 1 "V2"\n',
        "1,area 1\n20,V2\n",
    ],
)
def test_tables_of_names(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert read_names(tmp_path / "a.txt") == {1: "area 1", 20: "V2"}


def slabs(path, codes):
    voxels = np.repeat(np.array(codes, np.int32), 4 * 8 * 8).reshape(-1, 8, 8)
    nibabel.Nifti1Image(voxels, MNI).to_filename(path)
    return path


def names_of(path):
    return list(read_labelled(path)[1].values())


def test_freesurfers_names_are_given_only_to_its_own_codes(tmp_path):
    assert names_of(slabs(tmp_path / "aseg.nii", [2, 3, 4, 17])) == [
        "left cerebral cortex",
        "left hippocampus",
    ]
    assert names_of(slabs(tmp_path / "aparc+aseg.nii", [2, 1000, 1024])) == [
        "left precentral gyrus"
    ]
    with pytest.warns(qf.QuietfieldWarning, match="table"):
        own = names_of(slabs(tmp_path / "yeo+aseg.nii", [2, 17, 1000, 1024]))
    assert own == ["left hippocampus", "area 1024"]


def test_white_matter_and_ventricles_of_a_table_are_no_areas(tmp_path):
    rows = "2 Left-Cerebral-White-Matter\n4 Left-Lateral-Ventricle\n9 V1\n3024 wm-lh-precentral\n"
    (tmp_path / "a.txt").write_text(rows)
    assert names_of(slabs(tmp_path / "a.nii", [2, 4, 9, 3024])) == ["V1"]


def test_a_table_that_counts_from_0_is_refused(tmp_path):
    (tmp_path / "a.txt").write_text("0 west\n1 east\n")
    with pytest.raises(qf.InputError, match="from 0 to 1"):
        names_of(slabs(tmp_path / "a.nii", [1, 2]))
    (tmp_path / "b.txt").write_text("0 nothing\n1 west\n2 east\n")
    assert names_of(slabs(tmp_path / "b.nii", [1, 2])) == ["west", "east"]


def test_a_vertex_gets_the_name_of_its_colour_whatever_the_tables_numbers(tmp_path):
    content = struct.pack(">7i", 3, 0, 20, 1, 0, 2, 10) + struct.pack(
        ">4i1si", 1, -2, 8, 1, b"t", 2
    )
    for number, name, red in ((7, b"a", 10), (2, b"b", 20)):
        content += struct.pack(">2i1s4i", number, 1, name, red, 0, 0, 0)
    (path := tmp_path / "lh.x.annot").write_bytes(content)
    labels, names = read_annot(path)
    assert labels.tolist() == [1, -1, 0] and names == ["a", "b"]
    path.write_bytes(content[:-9])
    with pytest.raises(qf.InputError, match="cut short"):
        read_annot(path)


@pytest.mark.parametrize("in_scanner", [False, True])
@pytest.mark.parametrize("codes", [(1, 1), (0, 1), (2, 0)], ids=["sform", "qform", "aligned"])
def test_an_atlas_is_in_the_frame_in_which_it_fits_the_brain(tmp_path, in_scanner, codes):
    """The person lay 12 mm further forward in the scanner than MNI152's brain does."""
    brain, to_mni152 = template_brain(), np.eye(4)
    to_mni152[1, 3] = -0.012
    to_world = np.linalg.inv(brain.to_voxel @ (to_mni152 if in_scanner else np.eye(4)))
    affine = TO_MM @ to_world @ np.diag([4, 4, 4, 1])
    image = nibabel.Nifti1Image((brain.voxels[:176:4, ::4, :160:4] > 0).astype(np.int16), None)
    image.set_sform(affine, codes[0])
    image.set_qform(affine, codes[1])
    image.to_filename(path := tmp_path / "a.nii")
    mri = slabs(tmp_path / "t1.nii", [1])
    assert is_on_subject(path, read_labelled(path)[0], mri, to_mni152) == in_scanner


def test_surface_ras_follows_the_voxels_of_an_oblique_conformed_image(tmp_path):
    affine = np.array([[-1.0, 0, 0, 4], [0, 0, 1, -3], [0, -1, 0, 9], [0, 0, 0, 1]])
    tilt = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(x=0.2))
    nibabel.MGHImage(np.zeros((8, 8, 8), np.uint8), tilt @ affine).to_filename(tmp_path / "t.mgz")
    np.testing.assert_allclose(
        surface_to_scanner(tmp_path / "t.mgz")[:3, :3], tilt[:3, :3], atol=1e-5
    )


def test_a_name_with_dollar_signs_is_drawn_as_text(tmp_path):
    (tmp_path / "a.txt").write_text("7 $7_a_m$\n300 east\n")
    figure = locate(evoked(), "music", atlas=sides(tmp_path / "a.nii")).plot()
    assert "$7_a_m$" in figure.axes[0].get_title("left")
    figure.savefig(tmp_path / "a.png", dpi=20)
