import re
import sys
import tomllib
from pathlib import Path

import pandas as pd

import pymc_lmeasure as lm
from pymc_lmeasure._printing import Printed

ROOT = Path(__file__).parents[1]
SPDX = {
    "LGPL (>= 2)": "LGPL-2.0-or-later",
    "GPL (>= 3)": "GPL-3.0-or-later",
    "GPL-2": "GPL-2.0-only",
    "GPL-2 | GPL-3": "(GPL-2.0-only OR GPL-3.0-only)",
}


def test_the_metadata_names_the_licence_of_every_table_and_ships_its_text():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    tables = lm.datasets.available()["licence"]
    assert set(project["license"].split(" AND ")) == {"MIT", *tables.map(SPDX)}
    shipped = {x.stem for pattern in project["license-files"] for x in ROOT.glob(pattern)}
    assert set(re.findall(r"L?GPL-\d\.0", project["license"])) <= shipped
    notice = (ROOT / "NOTICE").read_text()
    assert "NOTICE" in shipped and all(f"{name}.csv" in notice for name in tables.index)


def test_a_result_prints_the_same_table_as_text_and_as_html():
    class Result(Printed):
        def _parts(self):
            return ["a < b", pd.DataFrame({"l": [1.23456]}, ["<model>"])]

    assert repr(Result()).split() == ["a", "<", "b", "l", "<model>", "1.235"]
    page = Result()._repr_html_()
    assert all(x in page for x in ("<p>a &lt; b</p>", "&lt;model&gt;", "<td>1.235</td>"))


def test_no_class_name_means_two_things():
    sources = "\n".join(x.read_text() for x in Path(lm.__file__).parent.rglob("*.py"))
    names = re.findall(r"^class _?(\w+)", sources, re.MULTILINE)
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_only_its_own_modules_test_for_a_joint_model():
    package = Path(lm.__file__).parent
    pattern = re.compile(r"MarkerRV|JointEventRV|JointTerm|MarkerRows|EventRows|\.joint_role")
    found = {x.stem for x in package.rglob("*.py") if pattern.search(x.read_text())}
    assert found == {"joint", "stored"}  # a stored summary keeps the name of each part


def test_what_is_imported_is_declared_with_a_lower_bound():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    bounded = {x.partition(">=")[0].replace("-", "_") for x in declared if ">=" in x}
    sources = "\n".join(x.read_text() for x in Path(lm.__file__).parent.rglob("*.py"))
    imported = set(
        re.findall(
            r"^ *(?:from (\w+)[\w.]* import |import (\w+)[\w.]*(?: as \w+)?$)", sources, re.M
        )
    )
    names = {a or b for a, b in imported} - set(sys.stdlib_module_names) - {"pymc_lmeasure"}
    # The first comes with ArviZ 1, and the second with the Bambi model that it is used for.
    assert names - bounded == {"arviz_stats", "formulae"}
