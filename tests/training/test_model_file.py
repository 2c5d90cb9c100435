import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import optkit
from optkit._training.model_file import encode_model
from optkit.io import DataFileError

# Files as version 1 wrote them. Every release must open them, so they are never written again.
TABLE, SPARSE = (Path(__file__).parent / "version_1" / name for name in ("table.json", "sparse.json"))
ENCODED = Path(__file__).parent / "version_2" / "table.json"
CURRENT = Path(__file__).parent / "version_3" / "table.json"


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "file").write_text(text, encoding=encoding)
    return tmp_path / "file"


def changed(tmp_path, source=TABLE, **changes):
    return saved(tmp_path, json.dumps(json.loads(source.read_bytes()) | changes))


def test_a_version_1_model_of_a_table_opens_and_predicts(tmp_path):
    model = optkit.load_model(TABLE)
    data = saved(tmp_path, "Höhe,width\n14,3\n6,-1\n10,-1\n")
    assert_allclose(model.decision_function(data), [[1.5, -1, -1.25], [-0.5, 0, 0.75], [-0.5, 1, -0.25]])
    assert model.predict(data).tolist() == ["blau", "rot", "grün"]
    assert_allclose(model.weights, [[0.5, 0], [-0.75, 0.25], [0, -0.25]])


def test_a_version_1_model_of_a_sparse_file_opens_and_predicts(tmp_path):
    model = optkit.load_model(SPARSE)
    data = saved(tmp_path, "0 2:1 3:9\n0 7:1\n")
    assert_allclose(model.decision_function(data), [1.75, -1.75])
    assert model.predict(data).tolist() == [1, -1]


@pytest.mark.parametrize("source", [ENCODED, CURRENT])
def test_a_model_of_version_2_or_3_opens_and_encodes_its_columns(tmp_path, source):
    model = optkit.load_model(source)
    data = saved(tmp_path, "when;sex;mass\n02/01/1970;f;1.250 g\n03/02/1970;;-999\n05/03/1970;M;2\n")
    assert model.feature_names == [
        *("mass", "mass is missing", "sex=f", "sex=m", "sex is missing"),
        *("when", "when month=1", "when month=2"),
    ]
    expected = [620 + 3 + 1 + 6, 5 + 2 + 5 + 33 + 7, -4 + 4 + 63]
    assert_allclose(model.predict(data), expected)


@pytest.mark.parametrize("source", [ENCODED, CURRENT])
def test_a_model_is_written_as_it_was_read(source):
    assert encode_model(optkit.load_model(source)) == CURRENT.read_text(encoding="utf-8")


@pytest.mark.parametrize("source", [TABLE, SPARSE])
def test_a_version_1_model_keeps_its_fields_when_written_again(source):
    old, new = json.loads(source.read_bytes()), json.loads(encode_model(optkit.load_model(source)))
    assert {name: new[name] for name in old} == old | {"version": 3, "crc32": new["crc32"]}


def test_a_version_1_model_predicts_for_an_empty_row_but_cannot_fill_a_gap(tmp_path):
    model = optkit.load_model(TABLE)
    with pytest.warns(UserWarning, match="1 of 3 rows are empty"):
        assert model.predict(saved(tmp_path, "Höhe,width\n14,3\n,\n6,-1\n"))[::2].tolist() == ["blau", "rot"]
    with pytest.raises(DataFileError, match="line 2, column 'width': missing value"):
        model.predict(saved(tmp_path, "Höhe,width\n14,\n6,-1\n"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_reformatted_file_opens(tmp_path, encoding):
    text = json.dumps(json.loads(CURRENT.read_bytes()), indent=4, sort_keys=True).replace(".0,", ",")
    model = optkit.load_model(saved(tmp_path, text, encoding))
    assert encode_model(model) == CURRENT.read_text(encoding="utf-8")


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with pytest.raises(DataFileError, match=r"format version 4.*upgrade"):
        optkit.load_model(changed(tmp_path, version=4, weights="laid out anew"))


def test_a_changed_number_is_noticed_unless_the_checksum_is_waived(tmp_path):
    with pytest.raises(DataFileError, match="checksum"):
        optkit.load_model(changed(tmp_path, intercepts=[0.5, 0, -0.26]))
    optkit.load_model(changed(tmp_path, intercepts=[0.5, 0, -0.26], crc32=None))


def test_a_file_cut_anywhere_is_refused(tmp_path):
    whole = TABLE.read_bytes().rstrip()
    for length in range(len(whole)):
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(DataFileError, match=r"cut short|empty"):
            optkit.load_model(tmp_path / "cut")


@pytest.mark.parametrize("source", [TABLE, SPARSE, ENCODED, CURRENT])
def test_nonsense_in_any_field_is_refused(tmp_path, source):
    for name in json.loads(source.read_bytes()):
        for nonsense in {}, True, [[1], [1, 2]], [None], [float("nan")] * 3, [10**400], []:
            if name in ("offset", "scale") and source == SPARSE:
                continue  # Without scaling they are not read.
            if name == "missing" and nonsense == []:
                continue
            with pytest.raises(DataFileError, match=r"damaged|not a model"):
                optkit.load_model(changed(tmp_path, source, **{"crc32": None, name: nonsense}))


@pytest.mark.parametrize("nonsense", [[[1]], {"month": [2, 1]}, {"era": [1]}, float("inf"), ["f", "f", None]])
def test_nonsense_in_an_encoding_is_refused(tmp_path, nonsense):
    encodings = json.loads(ENCODED.read_bytes())["encodings"]
    for at, encoding in enumerate(encodings):
        for name in encoding:
            damaged = [*encodings[:at], encoding | {name: nonsense}, *encodings[at + 1 :]]
            with pytest.raises(DataFileError, match="damaged"):
                optkit.load_model(changed(tmp_path, ENCODED, crc32=None, encodings=damaged))


@pytest.mark.parametrize("source", [TABLE, SPARSE])
@pytest.mark.parametrize("version", [1, 3])
def test_swapped_labels_are_refused(tmp_path, source, version):
    source = source if version == 1 else saved(tmp_path, encode_model(optkit.load_model(source)))
    with pytest.raises(DataFileError, match="damaged: 'labels'"):
        optkit.load_model(changed(tmp_path, source, labels=json.loads(source.read_bytes())["labels"][::-1]))


@pytest.mark.parametrize("source", [ENCODED, CURRENT])
def test_swapped_levels_are_refused(tmp_path, source):
    with pytest.raises(DataFileError, match="damaged"):
        optkit.load_model(saved(tmp_path, source.read_text().replace('"f", "m"', '"m", "f"')))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ('"squared"', '"poisson"'),
        ('"mass", "sex"', '"sex", "mass"'),
        ('"target_position": 4', '"target_position": 0'),
        ('"decimal": ","', '"decimal": "."'),
        ('"-999"', '"-99"'),
        ('"unit": "g"', '"unit": "kg"'),
        ('"day_first": true', '"day_first": false'),
        ("[1, 2]", "[1, 3]"),
        ('"version": 3', '"version": 2'),
    ],
)
def test_a_change_to_any_field_is_noticed(tmp_path, right, wrong):
    with pytest.raises(DataFileError, match="checksum"):
        optkit.load_model(saved(tmp_path, CURRENT.read_text().replace(right, wrong)))
