"""The seam for heavy loops. Each is one plain torch function, which may have faster forms."""

import functools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from manifold_eikonal._core._devices import is_out_of_memory
from manifold_eikonal._core._errors import cause_of
from manifold_eikonal._core._modes import is_tracked, is_under_vmap, without_tracking

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LOGGER = logging.getLogger("manifold_eikonal")
_REFERENCES_ONLY = ContextVar("references_only", default=False)
KERNELS: dict[str, "Kernel[..., Any]"] = {}


@contextmanager
def references_only() -> Iterator[None]:
    """Within this, every kernel is plain torch, as on a device that has no faster form."""
    token = _REFERENCES_ONLY.set(True)
    try:
        yield
    finally:
        _REFERENCES_ONLY.reset(token)


class Form(NamedTuple):
    """A faster `function`, and the inputs that it takes. A `dtype` is that of the floating ones.

    No form has derivatives, so it takes inputs that are tracked only if it `is_search`, whose
    result is indices. `suits` is any further condition on the arguments.
    """

    function: Callable[..., Any]
    device: str
    dtype: torch.dtype | None
    is_search: bool
    suits: Callable[..., bool] | None

    def takes(self, arguments: tuple[Any, ...]) -> bool:
        tensors = [x for x in arguments if isinstance(x, Tensor)]
        return (
            # Another type is a stand-in that is being traced.
            all(type(x) in (Tensor, nn.Parameter) and x.device.type == self.device for x in tensors)
            and all(x.dtype == (self.dtype or x.dtype) for x in tensors if x.is_floating_point())
            and (self.suits is None or self.suits(*arguments))
            and not (any(map(is_under_vmap, tensors)) if self.is_search else is_tracked(*tensors))
        )


class Fused:
    """A `function` that is compiled at its first call, for any sizes. Where no compiler works, as
    with no Triton, it runs as it is."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._chosen: Callable[..., Any] | None = None

    def compiled(self) -> Callable[..., Any]:
        # Recomputing a row of the table is far cheaper than storing one for each pair.
        limits = (
            "realize_reads_threshold",
            "realize_opcount_threshold",
            "realize_acc_reads_threshold",
        )
        options: dict[str, Any] = dict.fromkeys(limits, 1000)
        return torch.compile(self._function, fullgraph=True, dynamic=True, options=options)

    def __call__(self, *arguments: Any) -> Any:
        try:
            self._chosen = self._chosen or self.compiled()
            return self._chosen(*arguments)
        except Exception as error:
            if is_out_of_memory(error) or self._chosen is self._function:
                raise
            _LOGGER.warning(
                "manifold-eikonal: a kernel cannot be compiled, so it is slower (%s).",
                cause_of(error),
            )
            self._chosen = self._function
            return self._function(*arguments)


class Kernel(Generic[Arguments, Result]):
    """A decorator for the `reference`, which says what the result is and runs anywhere.

    A call goes to the first of the `forms` that takes its arguments, which are all positional.
    """

    def __init__(self, reference: Callable[Arguments, Result]) -> None:
        self.reference, self.forms = reference, list[Form]()
        functools.update_wrapper(self, reference)
        KERNELS[reference.__name__] = self

    def form(
        self,
        device: str,
        dtype: torch.dtype | None = None,
        *,
        is_search: bool = False,
        suits: Callable[..., bool] | None = None,
    ) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
        def register(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
            self.forms.append(Form(function, device, dtype, is_search, suits))
            return function

        return register

    def fuse(self, suits: Callable[..., bool], is_search: bool = False) -> None:
        """On a GPU, inputs that it `suits` go to the reference as `torch.compile` fuses it."""
        self.forms.append(Form(Fused(self.reference), "cuda", None, is_search, suits))

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        if not (torch.compiler.is_compiling() or torch.jit.is_tracing() or _REFERENCES_ONLY.get()):
            for form in self.forms:
                if form.takes(arguments):
                    found: Result = without_tracking(form.function, *arguments)
                    return found
        return self.reference(*arguments, **_)
