import pytest

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import read_text
from gpsnap_torch.logs.formats import limits

TEXT = "Zeit;Schleppfehler [µm];Größe\n0;1;2\n"


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(write, codec, ending):
    assert read_text(write((TEXT.replace("\n", ending) + "\x1a").encode(codec))) == TEXT


@pytest.mark.parametrize(
    ("text", "codec"),
    [("Время,Ошибка слежения по оси,Заданное положение\n", "cp1251"), ("時間,位置の誤差,サーボの指令です\n", "cp932")],
)
def test_other_code_pages(write, text, codec):
    path = write(text.encode(codec))
    assert read_text(path) == read_text(path, codec) == text


def test_a_stray_byte_does_not_garble_utf8(write):
    assert read_text(write("x [µm]\n".encode() + "# geprüft\n".encode("cp1252"))) == "x [µm]\n# geprüft\n"


def test_a_byte_order_mark_outranks_the_given_encoding(write):
    assert read_text(write(TEXT.encode("utf-16")), "cp1252") == TEXT


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (b"a\n\xb5", "utf-8", "line 2: this is not utf-8"),
        (b"a", "klingon", "unknown encoding"),
        (b"a", "hex", "unknown encoding"),
        (bytes(range(256)), None, "binary"),
    ],
)
def test_undecodable(write, content, encoding, message):
    with pytest.raises(InputError, match=message):
        read_text(write(content), encoding)


def test_paths_that_are_no_readable_file(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    for name, message in {"absent": "no such file", ".": "directory", "huge": "512 MiB", "a\0": "cannot be"}.items():
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)
