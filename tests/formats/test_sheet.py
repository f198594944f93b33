import numpy as np
import pytest

from leadline import LeadlineError
from leadline.operators.tracking.beacon_file import BeaconFile

PLAIN = "beacon,north,east\nÖl,1234.5,-20.25\n007,3,4000\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "b.csv").write_bytes(text.encode(encoding))
    return BeaconFile(tmp_path / "b.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r"),
        "sep=;\r\nBeacon;North (m);East [m]\r\nÖl;1.234,5;\u221220,25\r\n007;3;4.000\r\n;;\r\n",
        "Survey of May\n\neast\tnote\tbeacon\tnorth\n-20,25\ta, b\tÖl\t1\u00a0234,5\n4000\t\t007\t3\n",
        'beacon,north,east,,\n"Öl","1,234.50", -20.25,,\n007,3,"4,000",,\n',
        "beacon  north  east\nÖl  1.2345e3  -20.25\n007  +3  4000\n",
    ],
)
def test_every_way_of_saving_gives_the_same_beacons(tmp_path, text, encoding):
    file = read(tmp_path, text, encoding)
    assert (list(file.numbers), file.places.tolist()) == (["Öl", "007"], [1234.5 - 20.25j, 3 + 4000j])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN, ":2:.*code page"),
        ("beacon;north;east\nA;1,234;5\n", ":2:.*decimals or thousands"),
        ("beacon;north;east\nA;1,5;5.25\n", "both decimal points"),
        ("beacon,north,east\nA,1,5,2,5\n", ":2:.*5 cells"),
        ("beacon,north,east,,\nA,1,5,2,5\n", ":2:.*no heading"),
        ("beacon,north,east,sigma\nA,1,2\n", ":2:.*3 cells"),
        ("beacon,north,east\nA,1,2\nA,3,4\n", ":3:.*name of its own"),
        ("beacon,north,east\nA,,2\n", ":2:.*north"),
        ("beacon,north,east\nA,nan,2\n", ":2:.*plain number"),
        ("beacon,north,east\nA,1.2.3,2\n", ":2:.*plain number"),
        ("beacon,north,east\nA,4.6E+06,2\n", ":2:.*rounded"),
        ("beacon,north,east,sigma\nA,1,2,-1\n", ":2:.*sigma"),
        ("beacon,north,east,depth (bar)\nA,1,2,3\n", "no unit of length"),
        ("beacon,north,east,north\nA,1,2,3\n", "twice"),
        ("beacon,north,east\nA,1,2\nTotal,1,2\n", ":3:.*sums"),
        ("beacon,x,y\nA,1,2\n", "headings"),
        ("beacon,north,east,leadline_beacons\nA,1,2,2\n", "upgrade"),
        ("beacon,north,east\n", "lists 0"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, words):
    with pytest.raises(LeadlineError, match=f"b.csv.*{words}"):
        read(tmp_path, text, "cp1252")


def test_a_code_page_does_no_harm_in_a_column_that_is_not_read(tmp_path):
    file = read(tmp_path, "beacon;north;east;sigma;note\nA;1,5;2;;Süd\nB;3;4;0,5;\n", "cp1252")
    assert np.array([file.places, file.sigmas]).tolist() == [[1.5 + 2j, 3 + 4j], [0, 0.5]]
