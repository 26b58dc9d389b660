"""The docstrings are the reference: they must be complete, and their examples must run."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
import tomllib
from functools import cached_property

import pytest

import epicontrol as ec
from epicontrol._problem.schema import Schema

BUILT_BY_USERS = {"Problem"}
# Names in return annotations that are not epicontrol's to export.
FOREIGN = {"Any", "None", "Axes", "Figure", "DataFrame", "Series", "Mapping", "Sequence", "Expr", "Symbol"}


def public_objects():
    found = {name: getattr(ec, name) for name in ec.__all__ if name != "formulas"}
    return found | {f"formulas.{name}": getattr(ec.formulas, name) for name in ec.formulas.__all__}


def own_classes(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("epicontrol")]


def members(kind):
    """The public methods and properties, with inherited ones."""
    found = {name: member for base in reversed(own_classes(kind)) for name, member in vars(base).items()}
    return {
        name: member
        for name, member in found.items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property | cached_property))
    }


PUBLIC = public_objects()
CLASSES = {name: item for name, item in PUBLIC.items() if inspect.isclass(item)}
RESULTS = {
    name: kind for name, kind in CLASSES.items() if name not in BUILT_BY_USERS and not issubclass(kind, Exception)
}
MEMBERS = {f"{name}.{key}": member for name, kind in CLASSES.items() for key, member in members(kind).items()}
EVERYTHING = PUBLIC | MEMBERS
CALLABLES = {name: item for name, item in EVERYTHING.items() if inspect.isfunction(item) or name in BUILT_BY_USERS}


def sections(item):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2]))


def entries(item, section):
    """The text after the colon for each name that a section describes."""
    heads = re.findall(r"^(\S.*?)(?: : (.*))?\n {4}\S", sections(item).get(section, ""), flags=re.MULTILINE)
    return {name.lstrip("*"): kind for names, kind in heads for name in names.split(", ")}


def return_annotation(member):
    function = member.fget if isinstance(member, property) else getattr(member, "func", member)
    return inspect.signature(function).return_annotation


def undocumented_attributes(result):
    kind = type(result)
    documented = {name for base in own_classes(kind) for name in entries(base, "Attributes")}
    return {name for name in vars(result) if not name.startswith("_")} - documented - set(members(kind))


@pytest.mark.parametrize("name", EVERYTHING)
def test_the_docstring_has_a_summary_and_its_sections(name):
    item = EVERYTHING[name]
    assert inspect.cleandoc(item.__doc__ or "").split("\n")[0].endswith(".")
    needed = {
        "Examples": name in PUBLIC,
        "Raises": name in PUBLIC and name in CALLABLES,
        "Returns": inspect.isfunction(item) and return_annotation(item) is not None,
        "Attributes": name in RESULTS,
    }
    assert {section for section, is_needed in needed.items() if is_needed} <= set(sections(item))


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_described_with_its_default(name):
    parameters = {key: each for key, each in inspect.signature(CALLABLES[name]).parameters.items() if key != "self"}
    described = entries(CALLABLES[name], "Parameters")
    assert list(described) == list(parameters)
    for key, parameter in parameters.items():
        if parameter.default not in (None, parameter.empty):
            stated = re.search(r"default (\S+)$", described[key])
            assert stated and ast.literal_eval(stated[1]) == parameter.default, key


@pytest.mark.parametrize("name", RESULTS)
def test_results_have_no_constructor_to_learn(name):
    assert "not built by users" in " ".join(RESULTS[name].__doc__.split())
    assert "Parameters" not in sections(RESULTS[name])


def test_every_returned_class_can_be_imported():
    annotations = [return_annotation(item) for item in EVERYTHING.values() if not inspect.isclass(item)]
    named = {word for annotation in annotations for word in re.findall(r"\b[A-Z]\w*", str(annotation))}
    assert {"Fit", "Equilibrium", "Problem"} <= named
    assert named - FOREIGN <= set(CLASSES)


@pytest.mark.parametrize("name", [name for name, item in EVERYTHING.items() if "Examples" in sections(item)])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(EVERYTHING[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(test, clear_globs=False)
    assert attempted and not failed
    assert not list(tmp_path.iterdir())
    for value in test.globs.values():
        if type(value) in RESULTS.values():
            assert not undocumented_attributes(value)


def test_importing_the_package_loads_no_library():
    program = "import sys, epicontrol; print(sorted({'numpy', 'casadi', 'pandas', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"


def test_problem_takes_the_keys_of_a_file_in_their_order(tmp_path):
    assert list(inspect.signature(ec.Problem).parameters) == [*Schema.model_fields, "format", "misspelt"]
    problem = ec.Problem(derivatives={"x": "-x"}, states={"x": 1}, controls=None, other=None, format=1, horizon=2)
    problem.save(tmp_path / "problem.toml")
    assert list(tomllib.loads((tmp_path / "problem.toml").read_text())) == [
        "format",
        "horizon",
        "states",
        "derivatives",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"horizn": 1}, "unknown key 'horizn'; did you mean 'horizon'"), ({}, "'horizon' is required")],
)
def test_problem_says_which_key_is_wrong(keys, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.Problem(states={"x": 1}, **keys)
