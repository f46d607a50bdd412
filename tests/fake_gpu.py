"""A stand-in for a GPU, on which mixing devices or reading a value back is an error."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CPU, CUDA = torch.device("cpu"), torch.device("cuda:0")
# Autograd needs a real driver for cuda, so whole updates run on this other fake device.
META = torch.device("meta")
_GUARDED = ("__getitem__", "__setitem__", "__invert__", "contiguous", "copy_", "gru_cell")


class _WithoutDeviceGuard(TorchFunctionMode):
    """A few functions call on the driver itself. They are checked here, and run as on the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            return torch.ops.aten._to_copy(args[0], device=device or args[0].device, dtype=dtype)
        if name not in _GUARDED or not args[0].is_cuda:
            return function(*args, **kwargs)
        tensors = [one for one in tree_leaves(args) if isinstance(one, torch.Tensor)]
        assert all(one.is_cuda for one in tensors), f"{name} mixes devices"
        for one in tensors:
            one.fake_device = CPU
        result = function(*args, **kwargs)
        for one in [*tensors, result] if isinstance(result, FakeTensor) else tensors:
            one.fake_device = CUDA
        return result


def _moved(module, device):
    for part in module.modules():
        for name, held in part.named_parameters(recurse=False):
            setattr(part, name, nn.Parameter(held.detach().to(device), device == META))
        for name, held in part.named_buffers(recurse=False):
            setattr(part, name, held.to(device))
    return module


@contextmanager
def fake_gpu():
    with (
        FakeTensorMode(allow_non_fake_inputs=True),
        _WithoutDeviceGuard(),
        mock.patch.object(nn.Module, "to", _moved),
    ):
        yield
