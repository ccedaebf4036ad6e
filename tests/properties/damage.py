"""Damage to the bytes of a file, and what reading it must then give."""

from hypothesis import strategies as st

pieces = st.sampled_from(
    [*(bytes([x]) for x in b"\0\r\n\t \"',;.:-+/#eTZ09\xff"), b"nan", b"inf", b"1e999", b"9" * 30]
)
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 6), pieces | st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)


def edited(data, changes):
    for share, length, piece in changes:
        place = int(share * len(data))
        data = data[:place] + piece + data[place + length :]
    return data


def outcome(read, path, data):
    path.write_bytes(data)
    try:
        return read(path)
    except ValueError as error:
        text = str(error)
        if type(error) is not ValueError or len(text.split()) < 6 or not text.isprintable():
            raise
        return None
