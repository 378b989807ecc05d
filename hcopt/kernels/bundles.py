"""Named tuples of arrays that kernels pass to one another by reference.

Numba passes a tuple by value, seven words for each array. Ours hold up to a hundred arrays, which would make each
call, and above all each compile, several times slower.
"""

import zlib
from typing import Any, TypeVar

from numba import extending, typeof, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr

Class = TypeVar("Class", bound=type)

_extending: Any = extending


class _BundleType(types.Type):
    def __init__(self, title: str, fields: tuple[str, ...], members: tuple[Any, ...]) -> None:
        self.fields, self.members = fields, types.Tuple(members)
        super().__init__(name=f"{title}{members}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"{self.name.partition('(')[0]}{zlib.crc32(self.name.encode())}", ()


def bundle(named_tuple: Class) -> Class:
    """Mark a NamedTuple. Kernels can read its fields, but can neither return it nor unpack it."""
    fields: tuple[str, ...] = named_tuple._fields  # type: ignore[attr-defined]

    @_extending.typeof_impl.register(named_tuple)
    def _(value: Any, _context: Any) -> _BundleType:
        return _BundleType(named_tuple.__name__, fields, tuple(map(typeof, value)))

    return named_tuple


@_extending.register_model(_BundleType)
class _BundleModel(_extending.models.PrimitiveModel):
    def __init__(self, manager: Any, bundle_type: _BundleType) -> None:
        super().__init__(manager, bundle_type, manager.lookup(bundle_type.members).get_value_type().as_pointer())


@_extending.unbox(_BundleType)
def _unbox(bundle_type: _BundleType, value: Any, unboxing: Any) -> Any:
    native = unboxing.unbox(bundle_type.members, value)
    on_stack = cgutils.alloca_once_value(unboxing.builder, native.value)
    return _extending.NativeValue(on_stack, native.is_error, native.cleanup)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, bundle_type: _BundleType, name: str) -> Any:  # type: ignore[override]
        return bundle_type.members[bundle_type.fields.index(name)] if name in bundle_type.fields else None


@lower_getattr_generic(_BundleType)
def _read_field(_context: Any, builder: Any, bundle_type: _BundleType, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, bundle_type.fields.index(name)))


@_extending.intrinsic
def _like(_typing: Any, model: _BundleType, members: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, context.cast(builder, arguments[1], members, model.members))

    return model(model, members), emit


like: Any = _like
"""`like(model, fields)` makes a bundle of the model's type. It lives on the stack of the kernel that calls this."""
