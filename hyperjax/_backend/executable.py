"""One function, for arguments of one kind: found in the user's cache, or traced and compiled."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax

from hyperjax._backend import cache, edits, host_calls, storing, surroundings
from hyperjax._backend.contents import Contents
from hyperjax._backend.jaxprs import digest_of
from hyperjax._backend.unpooled import unpooled

# What JAX raises for a bad program. What a signal's handler raises, such as a timeout, is not here.
_FAILURES = (RuntimeError, TypeError, ValueError, LookupError, AttributeError, AssertionError)


class Executable:
    """A stored program that fails to load or to run is deleted, and compiled again."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: Any,
        structure: Any,
        kinds: Any,
        effort: int,
        device: Any,
        compiler: Callable[[Any, int, Any], Any],
    ) -> None:
        self._compiler = compiler
        self._function, self._static = function, dict(static)
        self._structure, self._kinds, self._effort, self._device = structure, kinds, effort, device
        self._contents = Contents((function, static, structure, kinds))
        hosts = {h.label: h for h in self._contents.named if isinstance(h, host_calls.Host)}
        self._hosts = hosts if hosts and device.platform == "cpu" and host_calls.available() else {}
        self._conditions = self._present_conditions()
        self._place, self._key, self._is_named = cache.folder(), "", False
        self._is_stored = self._has_run = False
        self.seconds = 0.0  # that it has run, where its caller counts them
        self._code = self._obtain()

    @property
    def is_current(self) -> bool:
        return self._conditions == self._present_conditions()

    def _present_conditions(self) -> Any:
        return surroundings.switches(), edits.edition(self._contents.foreign)

    def __call__(self, *arguments: Any) -> Any:
        if not self._is_stored:
            return self._run(arguments)
        try:
            outputs = self._run(arguments)
            if not self._has_run:  # XLA may report a failure only when the outputs are read
                jax.block_until_ready(outputs)
                self._has_run = True
            return outputs
        except _FAILURES:
            self._discard()
        self._code = self._compile(self._trace()[1])
        self._is_stored = False
        return self._run(arguments)

    def _run(self, arguments: tuple[Any, ...]) -> Any:
        if self._hosts:
            return host_calls.run(self._code, self._hosts, arguments)
        return self._code(*arguments)

    def _trace(self) -> tuple[Any, Any]:
        """The jaxpr, and what it is lowered to."""
        blanks = [jax.ShapeDtypeStruct(*kind) for kind in self._kinds]
        arguments = jax.tree.unflatten(self._structure, blanks)[0]
        with edits.tracing(self._contents.foreign), host_calls.offering(self._hosts):
            function = unpooled(functools.partial(self._function, **self._static))
            traced = jax.jit(function).trace(*arguments)
            return traced.jaxpr, traced.lower()

    def _obtain(self) -> Any:
        if self._place is None:
            return self._compile(self._trace()[1])
        lowered, source = None, surroundings.source()
        self._is_named = self._contents.is_complete and source is not None
        if self._is_named:
            name = source, self._contents.description
        else:  # only a trace can see into the user's code
            jaxpr, lowered = self._trace()
            name = lowered.as_text(), (digest_of(jaxpr), self._kinds)
        whole = name, self._effort, list(self._hosts), surroundings.of(self._device)
        self._key = hashlib.sha256(repr(whole).encode()).hexdigest()
        if (payload := cache.read(self._place, self._key)) is not None:
            outputs = None if lowered is None else lowered.out_tree
            try:
                code = storing.load(
                    payload, self._contents.named, self._structure, outputs, self._device
                )
            except Exception:
                self._discard()
            else:
                self._is_stored = True
                return code
        return self._compile(lowered or self._trace()[1])

    def _compile(self, lowered: Any) -> Any:
        code = self._compiler(lowered, self._effort, self._device)
        # Our source may have changed during the trace, which imports some of it.
        if self._place is not None and (not self._is_named or surroundings.source()):
            with contextlib.suppress(Exception):
                payload = storing.dump(code, self._contents.named if self._is_named else None)
                cache.write(self._place, self._key, payload)
        return code

    def _discard(self) -> None:
        assert self._place is not None
        cache.delete(self._place, self._key)
