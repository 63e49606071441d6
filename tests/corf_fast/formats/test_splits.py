import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corf_fast.formats.folder.splits import read_index


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    numbers=st.lists(st.integers(2, 99_999), min_size=1, max_size=6, unique=True),
    style=st.sampled_from(["{}", "{:05d}", "{:05d}.png", "spectrum\\{}.PNG", '"{:05d}"', "{:.18e}", " {} "]),
    separator=st.sampled_from(["\n", "\r\n", "\r", "\n\n", ", ", ";", " "]),
    title=st.sampled_from(["", "index\n", "Références\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_habit_gives_the_numbers_in_order(tmp_path_factory, numbers, style, separator, title, encoding):
    path = tmp_path_factory.getbasetemp() / "train_index.txt"
    path.write_bytes((title + separator.join(map(style.format, numbers))).encode(encoding))
    assert list(read_index(path)) == numbers


@pytest.mark.parametrize("text", ["[7, 3]", ",0\n0,7\n1,3\n", "img_7\nimg_3.png\n", "0\t7\n1\t3\n"])
def test_lists_row_numbers_and_prefixes(tmp_path, text):
    (tmp_path / "index.txt").write_text(text)
    assert list(read_index(tmp_path / "index.txt", "img_")) == [7, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\n01\n", "line 3: picture 1 is already listed on line 1"),
        ("1\n2.5\n", "line 2: 2.5 is not the number"),
        ("1\n-2\n", "line 2: -2 is not the number"),
        ("1\ntwo\n3\n", "line 2.*'two'"),
        ("5 6\n7 8\n", "line 1: 2 columns"),
    ],
)
def test_faults_name_their_line(tmp_path, text, message):
    (tmp_path / "index.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"index\.txt, {message}"):
        read_index(tmp_path / "index.txt")
