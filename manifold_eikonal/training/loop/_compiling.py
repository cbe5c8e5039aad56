"""The loss and its gradient as one compiled program.

The loss is first traced, which leaves only torch's own operations on fixed shapes. So any Python
may lie behind it, such as a user's function or network, and the compiler meets no graph break. A
loss that reads a value cannot be traced, and runs eagerly.
"""

import logging
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from manifold_eikonal._core import cause_of, is_out_of_memory, references_only
from manifold_eikonal.training.loop._data import Batch
from manifold_eikonal.training.planning import Plan
from manifold_eikonal.training.supervision import AnchorPairs

Terms = dict[str, Tensor]
# From the terms' weights, the model's and the batch's tensors: the terms, then the gradients.
Program = Callable[..., list[Tensor]]

_LOGGER = logging.getLogger("manifold_eikonal")
# From so many steps on, compiling takes less time than it saves.
_REPAID_ON_CPU, _REPAID_ELSEWHERE = 10_000, 2_000
# A run that may end early mostly does.
_USUAL_SHARE_OF_STEPS = 0.25
_MOST_PROGRAMS = 6


def is_worth_compiling(plan: Plan, device: torch.device) -> bool:
    trainer = plan.settings.trainer
    if trainer.compile is not None:
        return trainer.compile
    steps = plan.max_steps * (_USUAL_SHARE_OF_STEPS if trainer.patience else 1)
    return steps >= (_REPAID_ON_CPU if device.type == "cpu" else _REPAID_ELSEWHERE)


def _tensors_of(batch: Batch) -> list[Tensor]:
    return [x.contiguous() for x in (*batch.values, *batch.tangents, batch.p, batch.q)]


class _Loss(nn.Module):
    """So that `functional_call` can put other weights into the model."""

    def __init__(self, model: nn.Module, terms: Callable[[Batch], Terms]) -> None:
        super().__init__()
        self.model, self.forward = model, terms


class _Replayed(torch.autograd.Function):
    """Gives the weighted sum of the terms, then each of them. The sum's gradient comes with it, and
    that of any other use of the terms takes a second run of the program."""

    @staticmethod
    def forward(context: Any, run: Program, shares: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
        terms, *context.gradients = run(shares)
        context.run, context.shares = run, shares
        context.set_materialize_grads(False)
        return terms @ shares, *terms.clone()

    @staticmethod
    def backward(context: Any, slope: Tensor | None, *slopes: Tensor | None) -> tuple[Any, ...]:
        if slope is not None and all(own is None for own in slopes):
            return None, None, *(gradient * slope for gradient in context.gradients)
        total, *each = (context.shares.new_zeros(()) if s is None else s for s in (slope, *slopes))
        gradients = context.run(total * context.shares + torch.stack(each))[1:]
        return None, None, *(gradient.clone() for gradient in gradients)


class CompiledLoss:
    """The `terms` of a batch, of which each has its entry of `shares` in the sum.

    With `replay`, a GPU runs the program as a CUDA graph.
    """

    def __init__(
        self,
        model: nn.Module,
        terms: Callable[[Batch], Terms],
        shares: dict[str, float],
        replay: bool,
    ) -> None:
        self._loss, self._shares, self._replay = _Loss(model, terms), shares, replay
        self._programs: dict[Hashable, tuple[list[str], Tensor, Program]] = {}
        self._has_failed = False

    def _weights(self) -> dict[str, Tensor]:
        return {name: x for name, x in self._loss.named_parameters() if x.requires_grad}

    def traced(self, batch: Batch) -> tuple[list[str], Tensor, torch.fx.GraphModule]:
        """The terms' names and shares, and the program for batches of this shape."""
        weights = self._weights()

        def program(shares: Tensor, *tensors: Tensor) -> list[Tensor]:
            own = [x.detach().requires_grad_() for x in tensors[: len(weights)]]
            given = tensors[len(weights) :]
            drawn = Batch(AnchorPairs(*given[:5]), AnchorPairs(*given[5:10]), *given[10:])
            terms = torch.func.functional_call(
                self._loss, dict(zip(weights, own, strict=True)), (drawn,)
            )
            stacked = torch.stack([term.double() for term in terms.values()])
            gradients = torch.autograd.grad(stacked, own, shares, materialize_grads=True)
            return [stacked.detach(), *gradients]

        with references_only(), torch.enable_grad():
            # Whatever is built on first use must be built of real tensors.
            names = list(self._loss(batch))
            shares = batch.p.new_tensor([self._shares[name] for name in names], dtype=torch.float64)
            # Tensors that hold no values, so that none can decide a branch unnoticed.
            trace = make_fx(program, tracing_mode="fake", _allow_non_fake_inputs=True)
            return names, shares, trace(shares, *weights.values(), *_tensors_of(batch))

    def _compiled(self, batch: Batch) -> tuple[list[str], Tensor, Program]:
        if len(self._programs) == _MOST_PROGRAMS:
            raise RuntimeError("The network or the batch keeps changing.")
        names, shares, graph = self.traced(batch)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        mode = "reduce-overhead" if self._replay and shares.is_cuda else None
        program = torch.compile(graph, fullgraph=True, dynamic=False, mode=mode)
        with torch.no_grad():
            program(shares, *self._weights().values(), *_tensors_of(batch))
        return names, shares, program

    def _key(self, tensors: list[Tensor]) -> Hashable:
        """All that a trace takes to be fixed, such as a number that a callback may set."""
        return (
            *((x.shape, x.dtype, x.device) for x in (*tensors, *self._weights().values())),
            *(
                value
                for part in self._loss.model.modules()
                for value in vars(part).values()
                if isinstance(value, int | float | str)
            ),
        )

    def __call__(self, batch: Batch) -> tuple[Terms, Tensor] | None:
        """The terms and their weighted sum, or None if they cannot be compiled."""
        if self._has_failed:
            return None
        tensors, weights = _tensors_of(batch), list(self._weights().values())
        if (key := self._key(tensors)) not in self._programs:
            try:
                self._programs[key] = self._compiled(batch)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                _LOGGER.warning(
                    "manifold-eikonal: the loss cannot be compiled, so it runs eagerly (%s).",
                    cause_of(error),
                )
                self._has_failed = True
                return None
        names, shares, program = self._programs[key]
        torch.compiler.cudagraph_mark_step_begin()
        total, *terms = _Replayed.apply(
            lambda by: program(by, *weights, *tensors), shares, *weights
        )
        return dict(zip(names, terms, strict=True)), total
