"""Formats that are known and not read, each with a route to one that is."""

import struct

_TO_GSF = "Export it as GSF from your survey software, or with MB-System's `mbcopy -F{}/121 -I FILE -O FILE.gsf`"
_TO_CSV = "Export its navigation and ranges as CSV with {}, and read those through a mapping file"
_BY_START = {
    b"ULog\x01\x12\x35": f"a PX4 ULog. {_TO_CSV.format('`ulog2csv`')}",
    b"\xa5\x0a": f"a Nortek binary log. {_TO_CSV.format('the software that came with the instrument')}",
    b"\x54\xfe": f"an LSTS log (.lsf). {_TO_CSV.format('Neptus')}",
    b"\x01\x16": f"an EdgeTech .jsf file. {_TO_GSF.format(132)}",
    b"\x7d\x00\x2d\x00": "a Teledyne PD4 log. Set the DVL to write PD0 or PD6",
    **dict.fromkeys(
        (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x0a\x0d\x0d\x0a"),
        "a packet capture. Save the device's own bytes from it, as Wireshark's Follow Stream does",
    ),
    **dict.fromkeys(
        (b"II*\0", b"MM\0*", b"II+\0", b"CDF\x01", b"CDF\x02", b"\x89HDF"),
        "a TIFF, netCDF or HDF5 file. A grid is a graph's map, as in --set map=FILE; export other data as CSV",
    ),
}


def _is_kongsberg_all(start: bytes) -> bool:
    """A datagram's length, in either byte order, leads from its STX to its ETX."""
    lengths = (struct.unpack_from(order + "I", start)[0] for order in "<>") if len(start) > 20 else ()
    return start[4:5] == b"\x02" and any(n > 16 and start[n + 1 : n + 2] == b"\x03" for n in lengths)


def unread_format(start: bytes) -> str | None:
    """What a file that starts so is, and what to do."""
    if _is_kongsberg_all(start):
        return f"a Kongsberg .all file. {_TO_GSF.format(58)}"
    if start[3:5] == b"\0#" and start[5:8].isalpha() and start[5:8].isupper():
        return f"a Kongsberg .kmall file. {_TO_GSF.format(261)}"
    if start[1:2] == b"\0" and start[4:8] == b"\xff\xff\0\0":
        return f"a Reson .s7k file. {_TO_GSF.format(88)}"
    if start.startswith(b"\x7b") and start[1:2] < b"\x08" and start[2:3] != b'"' and b"\xce\xfa" in start:
        return f"an XTF file. {_TO_GSF.format(84)}"
    return next((text for magic, text in _BY_START.items() if start.startswith(magic)), None)
