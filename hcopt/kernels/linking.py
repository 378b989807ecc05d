"""Each kernel is turned into machine code once, and the others call it by name.

Numba would optimise and translate every function together with all that it calls, which over calls ten deep is most
of a compile. This module replaces that last stage, and is the one that depends most on Numba's insides.
"""

import functools
import hashlib
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils, registry
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from hcopt.kernels.cores import thread_count
from hcopt.kernels.machine_code import Translators, Unit

_translators = Translators(min(thread_count(None), 3))  # one process that writes intermediate code keeps no more busy
_loaded: set[str] = set()


class _InlinedLibrary(JITCodeLibrary):
    """The intermediate code of a function that is compiled into each of its callers."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.function_name, self.sources = "", list[str]()

    @property
    def codegen(self) -> Any:
        """Python never calls it, so there is no environment to set."""
        return SimpleNamespace(set_env=lambda *_: None)

    def add_ir_module(self, ir_module: Any) -> None:
        self.function_name = next(iter(ir_module.functions)).name
        self.sources.append(cgutils.normalize_ir_text(str(ir_module)))

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _SeparateLibrary(_InlinedLibrary):
    """A function with machine code of its own."""

    is_renamed = True

    def finalize(self) -> None:
        libraries = _compiled_into(self, {})
        callees = [each for each in libraries[1:] if isinstance(each, _SeparateLibrary)]
        sources = [source for each in libraries if each not in callees for source in _text(each)]
        symbols = {callee.function_name: callee.symbol for callee in callees}
        # Numba numbers functions as they come, so one name may mean other code in a kernel that is read from the cache.
        digest = hashlib.sha256("".join([*sources, *symbols.values()]).encode()).hexdigest()[:16]
        self.symbol: str = f"hcopt.{self.name}.{digest}" if self.is_renamed else self.function_name
        symbols[self.function_name] = self.symbol
        target = {"opt": 3}
        registry.cpu_target.target_context.codegen()._customize_tm_options(target)
        self.objects: dict[str, Future[bytes]] = {key: each for c in callees for key, each in c.objects.items()}
        self.objects[digest] = _translators.submit(Unit(self.function_name, sources, symbols, target))
        super().finalize()


class _EntryLibrary(JITCodeLibrary):
    """The code that unpacks Python's arguments. The function itself is separate."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.on_loading: list[Callable[[], None]] = []  # Numba keeps these in its cache
        self._body = _SeparateLibrary(codegen, name)
        self._body.is_renamed = False

    def add_linking_library(self, library: Any) -> None:
        if self._body._finalized:
            super().add_linking_library(library)
        else:
            self._body.add_linking_library(library)

    def add_ir_module(self, ir_module: Any) -> None:
        if not self._body._finalized:
            self._body.add_ir_module(ir_module)
            self._body.finalize()
            return
        for function in ir_module.functions:
            if not function.is_declaration:  # it is long, and runs once a call
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        objects = {digest: translated.result() for digest, translated in self._body.objects.items()}
        self.on_loading.append(functools.partial(_load, objects))
        _load(objects)


def _compiled_into(library: Any, found: dict[Any, None]) -> list[Any]:
    """It, and what it calls, as far as the first functions that are separate."""
    is_first, found[library] = not found, None
    for callee in library._linking_libraries if is_first or type(library) is _InlinedLibrary else ():
        if callee not in found:
            _compiled_into(callee, found)
    return list(found)


@functools.cache
def _text(library: Any) -> list[str]:
    return library.sources if isinstance(library, _InlinedLibrary) else [str(library._get_module_for_linking())]


def _load(objects: Mapping[str, bytes]) -> None:
    engine = registry.cpu_target.target_context.codegen()._engine._ee
    for digest in objects.keys() - _loaded:
        engine.add_object_file(llvm.ObjectFileRef.from_data(objects[digest]))
        _loaded.add(digest)


def _compiler_into(library_class: type[JITCodeLibrary]) -> type[Compiler]:
    class Into(Compiler):
        def define_pipelines(self) -> Any:
            state = self.state
            state.library = library_class(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            state.reload_init = getattr(state.library, "on_loading", [])
            return super().define_pipelines()

    return Into


AS_INLINED, AS_SEPARATE, AS_ENTRY = map(_compiler_into, (_InlinedLibrary, _SeparateLibrary, _EntryLibrary))
"""Values of Numba's `pipeline_class`."""
