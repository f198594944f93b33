import struct

import pytest
import records
from support import cli, write

import leadline

SENTENCES = records.nmea("GPGGA,100000,5310.8,N,00525.7,W,1,08,1.5,-2,M,,M,,") * 5


@pytest.mark.parametrize(
    ("content", "name"),
    [
        *(
            (struct.pack(order + "I", len(SENTENCES) + 5) + b"\2P" + SENTENCES + b"\3\0\0", r"Kongsberg \.all")
            for order in "<>"
        ),
        (struct.pack("<I", 100) + b"#IIP" + SENTENCES, r"Kongsberg \.kmall"),
        (struct.pack("<HHI", 5, 60, 0xFFFF) + SENTENCES, r"Reson \.s7k"),
        (b"\x7b\x01Isis".ljust(1024, b"\0") + b"\xce\xfa" + SENTENCES, "XTF"),
    ],
    ids=["all", "all from a workstation", "kmall", "s7k", "xtf"],
)
def test_a_known_format_is_named_with_a_route_even_if_it_holds_nmea(tmp_path, content, name):
    (tmp_path / "line").write_bytes(content)
    for given in (tmp_path / "line", tmp_path):
        with pytest.raises(leadline.LogError, match=f"{name}.*GSF"):
            leadline.info(given)
    write(tmp_path / "depth.csv", "t,depth\n0,1\n")
    assert "line was not read" in leadline.info(tmp_path)["warnings"][0]


@pytest.mark.parametrize(
    ("name", "content"), [("a.nmea", records.nmea("SDDPT,5.0,0.0") * 5), ("depth.csv", b"t,depth\n")]
)
def test_a_source_that_gives_no_message_is_an_error(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    done = cli("convert", name, "out", cwd=tmp_path)
    assert (done.returncode, "no message" in done.stderr, (tmp_path / "out").exists()) == (2, True, False)
