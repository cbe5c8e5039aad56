"""Every public name has a docstring in NumPy's style that is enough by itself."""

import dataclasses
import doctest
import inspect
import re

import pytest

import manifold_eikonal as me
from manifold_eikonal import training
from manifold_eikonal._core import built_once
from manifold_eikonal.spaces import Mesh, PointCloud
from tests.examples import mostly_slow

# Users get these from functions, and their constructors are private.
_NOT_CONSTRUCTED = (me.Manifold, me.DistanceField, Mesh, PointCloud)
_LIGHTNING_CLASSES = (training.EikonalModule, training.EikonalDataModule)


def _is_ours(thing):
    return thing.__module__.startswith("manifold_eikonal")


def _members(owner):
    """Its own public methods and properties, less Lightning's hooks."""
    for base in filter(_is_ours, owner.__mro__):
        for name, member in vars(base).items():
            is_hook = owner in _LIGHTNING_CLASSES and hasattr(owner.__base__, name)
            is_code = inspect.isfunction(member) or isinstance(member, property | built_once)
            if is_code and not name.startswith("_") and (name == "forward" or not is_hook):
                yield f"{base.__name__}.{name}", member


def _public():
    found = {name: getattr(me, name) for name in me.__all__}
    for name in ("plots", "baselines"):
        module = found.pop(name)
        found |= {f"{name}.{own}": getattr(module, own) for own in module.__all__}
    others = (*_LIGHTNING_CLASSES, training.Plan, training.Batch, Mesh, PointCloud)
    found |= {thing.__name__: thing for thing in others}
    for owner in [thing for thing in found.values() if inspect.isclass(thing)]:
        found |= dict(_members(owner))
    return found


PUBLIC = _public()


def _section(text, title):
    match = re.search(rf"^{title}\n-+\n(.*?)(?:\n\n|\Z)", text, re.DOTALL | re.MULTILINE)
    return match[1] if match else ""


def _names_in(section):
    heads = re.findall(r"^\*?(\w[\w, ]*) : .+\n    \S", section, re.MULTILINE)
    return [name for head in heads for name in head.split(", ")]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_result_is_described(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__ or "")
    if dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
        assert _names_in(_section(text, "Attributes")) == list(inspect.signature(thing).parameters)
    elif isinstance(thing, property | built_once):
        assert _section(text, "Returns")
    elif inspect.isclass(thing) and (thing in _NOT_CONSTRUCTED or issubclass(thing, Exception)):
        assert text
    else:
        signature = inspect.signature(thing)
        arguments = [own for own in signature.parameters if own != "self" and own[0] != "_"]
        assert _names_in(_section(text, "Parameters")) == arguments
        assert bool(_section(text, "Returns")) == (signature.return_annotation is not None)


@pytest.mark.parametrize(
    "name", mostly_slow(PUBLIC, [n for n in PUBLIC if n.startswith("Manifold")])
)
def test_each_example_runs_by_itself(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert any(step.want for step in example.examples), "The example must show a result."
    report = []
    assert doctest.DocTestRunner().run(example, out=report.append).failed == 0, "".join(report)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*poor")
@pytest.mark.parametrize("name", ["fit", "load", "DistanceField.distance", "DistanceField.cdist"])
def test_an_example_of_a_field_needs_its_training(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    untrained = PUBLIC[name].__doc__.replace("max_steps=200", "max_steps=1")
    example, report = doctest.DocTestParser().get_doctest(untrained, {}, name, None, None), []
    assert doctest.DocTestRunner().run(example, out=report.append).failed == 1
    assert "Got:" in report[0]
