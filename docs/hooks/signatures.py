"""Show a class of settings with its fields as arguments, which its source does not spell out."""

from importlib import import_module
from typing import Any

from griffe import Class, Extension, Function, Parameter, ParameterKind, Parameters

from carrywise.settings import Settings


class SettingsSignatures(Extension):
    def on_class(self, *, cls: Class, **_: Any) -> None:
        if not any(base.name == Settings.__name__ for base in cls.mro()):
            return
        fields = getattr(import_module(cls.module.path), cls.name).model_fields
        parameters = [
            Parameter(
                name,
                annotation=getattr(cls.all_members[name], "annotation", None),
                kind=ParameterKind.keyword_only,
                default=None
                if field.is_required()
                else repr(field.get_default(call_default_factory=True)),
            )
            for name, field in fields.items()
        ]
        own = Parameter("self", kind=ParameterKind.positional_or_keyword)
        cls.set_member("__init__", Function("__init__", parameters=Parameters(own, *parameters)))
