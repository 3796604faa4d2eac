"""The API reference explains every argument and result, and its examples run."""

import doctest
import inspect
import re

import pytest

import lawpal_jax as lp

# Their methods are those of the class that they extend, or JAX's.
INHERITING = (lp.ObservationLaw, lp.Noise)


def public_functions():
    for name in lp.__all__:
        if inspect.isfunction(public := getattr(lp, name)):
            yield name, public
        elif inspect.ismodule(public) and public is not lp.catalog:
            members = ((member, getattr(public, member)) for member in public.__all__)
            yield from ((f"{name}.{n}", f) for n, f in members if inspect.isfunction(f))
        elif inspect.isclass(public) and (
            public in INHERITING or not issubclass(public, INHERITING)
        ):
            for member, function in inspect.getmembers(public, inspect.isfunction):
                if not member.startswith(("_", "tree_")):
                    yield f"{name}.{member}", function


FUNCTIONS = {function: name for name, function in public_functions()}


def test_every_argument_and_result_is_explained():
    lacking = []
    for function, name in FUNCTIONS.items():
        text, signature = inspect.getdoc(function) or "", inspect.signature(function)
        arguments = [argument for argument in signature.parameters if argument != "self"]
        lacking += [
            (name, argument)
            for argument in arguments
            if not re.search(rf"\n +\**{argument}:", text)
        ]
        if signature.return_annotation not in (None, "None") and "Returns:" not in text:
            lacking.append((name, "its result"))
    assert not lacking


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [f for f in FUNCTIONS if ">>>" in f.__doc__], ids=FUNCTIONS.get
)
def test_examples_print_what_they_show(function):
    (example,) = doctest.DocTestFinder().find(function, globs={"lp": lp})
    assert not doctest.DocTestRunner().run(example).failed
