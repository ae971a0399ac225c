"""Gives the API page the docstrings whose shared parts are put together at import."""

import inspect

import griffe


class LiveDocstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring and "\n{" in obj.docstring.value:
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path))
