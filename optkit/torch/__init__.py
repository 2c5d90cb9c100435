"""PyTorch's modules as objectives. It needs PyTorch, the `torch` extra."""

from optkit._support.extras import require

require("torch", "torch", "optkit.torch")

from optkit.torch._module import ModuleObjective  # noqa: E402

__all__ = ["ModuleObjective"]
