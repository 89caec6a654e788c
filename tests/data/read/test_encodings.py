"""Small tables as Windows saves them in many languages."""

import pytest

from dissd import InputError

TABLES = [
    ("cp1250", "město", ["Plzeň", "Třebíč", "Žďár nad Sázavou", "České Budějovice"]),
    ("cp1250", "płeć", ["kobieta", "mężczyzna"]),
    ("cp1250", "miasto", ["Łódź", "Kraków", "Gdańsk", "Białystok"]),
    ("cp1250", "nem", ["nő", "férfi"]),
    ("cp1254", "şehir", ["İstanbul", "Muğla", "Çankırı", "Eskişehir"]),
    ("cp1254", "cinsiyet", ["kadın", "erkek"]),
    ("cp1251", "пол", ["мужской", "женский"]),
    ("cp1253", "φύλο", ["άνδρας", "γυναίκα"]),
    ("cp1252", "größe", ["mild", "sévère"]),
    ("cp1252", "año", ["niño", "niña"]),
    ("cp1252", "região", ["São Paulo", "Ceará"]),
    ("cp1252", "by", ["København", "Århus"]),
    ("cp1252", "temp °C", ["a", "b"]),
    ("cp932", "性別", ["男性", "女性"]),
    ("gb18030", "性别", ["男性", "女性"]),
    ("cp949", "성별", ["남성", "여성"]),
]


@pytest.mark.parametrize(("encoding", "name", "levels"), TABLES)
def test_levels_keep_their_letters(read, encoding, name, levels):
    text = f"{name},y\n" + "".join(f"{level},{k}.5\n" for k, level in enumerate(levels * 3))
    table = read(text.encode(encoding))
    assert (table.columns[0], table.column(name).labels) == (name, tuple(levels))


def test_the_notice_shows_a_level_but_never_a_name(read):
    text = "who,town\nDvořák,Plzeň\nNovák,Plzeň\nČerný,Plzeň\n"
    (note,) = read(text.encode("cp1250")).notes
    assert "read as cp1250, as in 'Plzeň'; change" in note
    (note,) = read(text.replace("Plzeň", "Brno").encode("cp1250")).notes
    assert "'ř'" in note
    assert "Dvo" not in note


def test_a_nul_is_named_with_its_line(read):
    with pytest.raises(InputError, match="line 3 holds a NUL"):
        read(b"site,x\nnorth,1\nnorth\0,2\n")
