"""A stand-in for CUDA that holds real values, so that whole campaigns can run on it."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA, CPU = torch.device("cuda:0"), torch.device("cpu")
_MAY_MIX = {"to", "copy_", "__set__", "_has_compatible_shallow_copy_type"}


def _is_there(tensor):
    return getattr(tensor.untyped_storage(), "on_cuda", False)


def _is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value in ("cpu", "cuda"))


class PretendCuda(TorchFunctionMode):
    """Computes on the CPU, but marks the memory that would be on the GPU and raises where CUDA would."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.device:
            return func(*args, **kwargs or {})
        name, leaves = func.__name__, tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        there = any(map(_is_there, tensors))
        facts = {"device": CUDA if there else CPU, "is_cuda": there, "is_cpu": not there}
        if name == "__get__" and (attribute := getattr(func.__self__, "__name__", None)) in facts:
            return facts[attribute]
        if there and name in ("numpy", "__array__"):
            raise TypeError("a CUDA tensor cannot become a NumPy array")
        if name in ("__getitem__", "__setitem__"):  # indices may stay on the host
            tensors = [tensors[0], *(t for t in tensors[1:] if t.is_floating_point() or _is_there(t))]
        if there and name not in _MAY_MIX and any(t.ndim and t.numel() and not _is_there(t) for t in tensors):
            raise RuntimeError(f"{name}: found tensors on both cuda and cpu")

        asked = [torch.device(leaf).type == "cuda" for leaf in leaves if _is_device(leaf)]
        if name in ("cpu", "cuda", "to", "_parse_to", "copy_"):
            there = name == "cuda" or (name != "cpu" and bool(tensors) and _is_there(tensors[-(name != "copy_")]))
        there = asked[0] if asked else there
        args, kwargs = tree_map(lambda leaf: CPU if _is_device(leaf) else leaf, (args, kwargs or {}))
        result = (Tensor.cpu if name == "cuda" else func)(*args, **kwargs)
        if name == "_parse_to":
            return (result[0] and (CUDA if there else CPU), *result[1:])
        if name in ("cpu", "cuda", "to", "as_tensor") and _is_there(result) != there:
            result = result.clone()
        for part in tree_leaves(result) if there else ():
            if isinstance(part, Tensor):
                part.untyped_storage().on_cuda = True
        return result
