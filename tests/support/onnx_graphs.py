"""Conversion to ONNX, where the installed converter can do it."""

import onnxruntime
import pytest


def onnx_session(model, rows, options=None):
    """Return the converted model, ready to run."""
    try:
        from skl2onnx import to_onnx
    except ImportError as error:
        if "sklearn" not in (error.name or ""):
            raise
        pytest.skip("skl2onnx imports a name that this scikit-learn has removed.")
    graph = to_onnx(model, rows[:1], options=options).SerializeToString()
    return onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
