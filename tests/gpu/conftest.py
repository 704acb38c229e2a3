"""A stand-in for a GPU: CPU tensors that say they are on cuda:0, and obey its rules on mixing.

It runs no CUDA kernel. Its generators give the CPU's numbers, so results should equal the CPU's.
"""

import sys
from contextlib import contextmanager

import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.overrides import TorchFunctionMode

import scorefilter as sf
from scorefilter.training import trainers

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
MIXED = "Expected all tensors to be on the same device, but found cuda:0 and cpu in {}"
# The result is where the first argument is, and the others may be anywhere.
FOLLOW_THE_FIRST = {"copy_", "expand_as", "view_as", "reshape_as", "new_tensor", "__set__"}
FOLLOW_THE_FIRST |= {"_has_compatible_shallow_copy_type", "__deepcopy__"}


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.place = GPU if is_gpu(device) else CPU
        return generator

    @property
    def device(self):
        return self.place


def is_gpu(device):
    return torch.device(device).type == "cuda"


def memory(tensor):
    """Return what carries the mark: the storage, which views share, if the tensor has one."""
    try:
        return tensor.untyped_storage()
    except (RuntimeError, ValueError):
        return tensor


def marked(tensor):
    return getattr(memory(tensor), "on_gpu", False)


def tensors(values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors(value)
    return found


def placed(tensor, gpu, source=None):
    """Return the tensor on one device. One that came from the other device is a copy."""
    if source is not None and marked(source) != gpu and memory(tensor) is memory(source):
        tensor = tensor.clone()
    memory(tensor).on_gpu = gpu
    return tensor


class Rules(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__
        if name == "__get__":
            return self.attribute(function, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.move(name, *args, **kwargs)
        given = tensors((*args, *kwargs.values()))
        hosts = [tensor for tensor in given if not marked(tensor)]
        gpu = len(hosts) < len(given)
        if kwargs.get("device") is not None:
            gpu, kwargs = is_gpu(kwargs["device"]), kwargs | {"device": CPU}
            self.check_generator(name, kwargs, gpu)
            result = function(*args, **kwargs)
            if name == "as_tensor" and not given:
                result = result.clone()
            return placed(result, gpu, given[0] if given else None)
        if gpu and name in ("numpy", "__array__"):
            if not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            return function(*args, **kwargs).copy()
        if name in ("tensor", "as_tensor") and not isinstance(args[0], Tensor):
            gpu = False
        elif name in FOLLOW_THE_FIRST:
            gpu = marked(args[0])
        elif gpu and hosts:
            self.check_mixing(name, args, hosts)
        self.check_generator(name, kwargs, gpu)
        result = function(*args, **kwargs)
        if gpu:
            for tensor in tensors([result]):
                if not any(memory(tensor) is memory(host) for host in hosts):
                    memory(tensor).on_gpu = True
        return result

    def attribute(self, getter, tensor):
        name, value = getattr(getter.__self__, "__name__", None), getter(tensor)
        if name in ("device", "is_cuda", "is_cpu") and marked(tensor):
            return {"device": GPU, "is_cuda": True, "is_cpu": False}[name]
        return placed(value, True) if isinstance(value, Tensor) and marked(tensor) else value

    def move(self, name, tensor, *args, **kwargs):
        gpu, dtype = {"cpu": False, "cuda": True}.get(name, marked(tensor)), kwargs.get("dtype")
        for value in (*args, kwargs.get("device")):
            if isinstance(value, Tensor):
                gpu, dtype = marked(value), value.dtype
            elif isinstance(value, str | torch.device):
                gpu = is_gpu(value)
            elif isinstance(value, torch.dtype):
                dtype = value
        return placed(tensor.to(dtype=dtype, copy=kwargs.get("copy", False)), gpu, tensor)

    def check_mixing(self, name, args, hosts):
        if name in ("__getitem__", "__setitem__"):
            index = tensors(args[1:2])
            # An index may be on the CPU, and so may a value that is copied into a slice.
            stray = [value for value in tensors(args[2:]) if value.ndim and not marked(value)]
            wrong = (
                bool(index and stray)
                if marked(args[0])
                else any(marked(part) and part.ndim for part in index)
            )
        else:
            # Element-wise operations take a single number from the CPU.
            writes = name.endswith("_") and not name.endswith("__") and hosts[0] is args[0]
            wrong = writes or name in ("stack", "cat") or any(host.ndim for host in hosts)
        if wrong:
            raise RuntimeError(MIXED.format(name))

    def check_generator(self, name, kwargs, gpu):
        generator = kwargs.get("generator")
        if generator is not None and is_gpu(generator.device) != gpu:
            raise RuntimeError(f"{name} was given a generator of another device type")


@pytest.fixture
def gpu():
    """The context in which the stand-in exists."""
    return emulated


@contextmanager
def emulated():
    """Let `device="cuda"` be used, also by Lightning and by the package's generators."""
    trainer, fork_rng = trainers.Trainer, torch.random.fork_rng

    def on_the_cpu(accelerator, devices, **settings):
        assert (accelerator, devices) == ("cuda", [0])
        return trainer(accelerator="cpu", devices=1, **settings)

    for name in sf.__all__:
        getattr(sf, name)
    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith("scorefilter.") and vars(module).get("Generator") is torch.Generator:
                patch.setattr(module, "Generator", Generator)
        patch.setattr(trainers, "Trainer", on_the_cpu)
        patch.setattr(SingleDeviceStrategy, "model_to_device", lambda self: self.model.to(GPU))
        patch.setattr(torch.random, "fork_rng", lambda devices: fork_rng([]))
        patch.setattr(torch.cuda, "default_generators", (torch.Generator(),))
        with Rules():
            yield
