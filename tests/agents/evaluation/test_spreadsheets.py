"""`episodes.csv`, saved again by other programs."""

import io
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

from vr_agents import Heuristic, compare, load_results
from vr_envs import InputError

SAMPLE = ROOT / "tests/stored/run-1"


def frame(text):
    return pd.read_csv(io.StringIO(text), float_precision="round_trip")


def with_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def grouped(text, thousands, decimal):
    table = frame(text)
    table["seed"] = [f"{seed:,}".replace(",", thousands) for seed in table.seed]
    return table.to_csv(index=False, sep=";", decimal=decimal)


FORMS = {
    "capitals": with_header(str.upper),
    "spaces in the header": with_header(lambda line: line.title().replace("_", " ").replace(",", " , ")),
    "a sep line": lambda text: "sep=;\r\n" + text.replace(",", ";"),
    "a title": lambda text: "Pig, 3 agents;;\n\n" + text.replace(",", ";"),
    "decimal commas": lambda text: frame(text).to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": lambda text: frame(text).to_csv(index=False, decimal=",").rstrip(),
    "an index, and whole numbers as floats": lambda text: frame(text).to_csv(),
    "sorted and reordered": lambda text: (
        frame(text).iloc[::-1, ::-1].to_csv(index=False, sep="|", na_rep="NA")
    ),
    "thousands with commas": lambda text: grouped(text, ",", "."),
    "thousands with points": lambda text: grouped(text, ".", ","),
    "thousands with spaces": lambda text: grouped(text, "\u202f", ","),
    "empty rows and columns": lambda text: text.replace("\n", ",,\n,,,,,,,,,,\n"),
    "old line ends": lambda text: text.replace("\n", "\r"),
    "padding and a real minus": lambda text: re.sub(r",-", ",\u2212", text).replace(",", ", "),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_other_forms_give_the_same_results(form, encoding, tmp_path):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "episodes.csv").write_bytes(
        FORMS[form]((SAMPLE / "episodes.csv").read_text()).encode(encoding)
    )
    loaded, original = load_results(tmp_path), load_results(SAMPLE)
    assert str(loaded) == str(original)
    for name, result in original.items():
        np.testing.assert_array_equal(loaded[name].episodes, result.episodes)


def test_names_survive_a_code_page_and_a_lost_quote(tmp_path):
    names = ["größe", "-2"]
    compare(dict.fromkeys(names, Heuristic()), "VR/Pig-v0", 2, out=tmp_path)
    text = (tmp_path / "episodes.csv").read_text(encoding="utf-8").replace("'", "")
    (tmp_path / "episodes.csv").write_bytes(text.encode("cp1252"))
    assert list(load_results(tmp_path)) == names


@pytest.mark.parametrize(
    "change, message",
    [
        (
            lambda text: text.replace("57.0", '"1,057"').replace("55.0", '"55,5"'),
            "line 2: '1,057' may be in thousands",
        ),
        (lambda text: text.replace("57.0", "57,0"), "line 2: it has 10 cells"),
        (lambda text: text.replace("57.0", "#VALUE!"), "line 2: '#VALUE!' is not a number"),
        (lambda text: "PK\x03\x04" + text, "workbook"),
    ],
)
def test_what_cannot_be_known_is_refused(change, message, tmp_path):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "episodes.csv").write_text(change((SAMPLE / "episodes.csv").read_text()))
    with pytest.raises(InputError, match=message):
        load_results(tmp_path)
