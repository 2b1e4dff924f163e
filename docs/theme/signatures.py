"""A Griffe extension that makes the reference's signatures and types match the source."""

import re

import griffe


class Signatures(griffe.Extension):
    """Correct two things that Griffe cannot read from the source."""

    def on_class_members(self, *, cls, **_):
        """Give a named tuple the signature of its fields."""
        if "NamedTuple" in map(str, cls.bases):
            kind = griffe.ParameterKind.positional_or_keyword
            fields = [name for name, member in cls.members.items() if member.is_attribute]
            parameters = (griffe.Parameter(name, kind=kind) for name in ["self", *fields])
            init = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
            cls.set_member("__init__", init)

    def on_object(self, *, obj, **_):
        """Show each parameter's type as it is written, and its default from the signature.

        Griffe reads "float, dict or array" as a tuple, and the first of a set of choices as the
        default.
        """
        if not (obj.docstring and (obj.is_function or obj.is_class)):
            return
        if "Examples\n---" not in obj.docstring.value:  # Only public names have examples.
            return
        entry = r"^(\**\w+) : (.+?)(?:, optional|, default.*)?$"
        types = dict(reversed(re.findall(entry, obj.docstring.value, re.MULTILINE)))
        for section in obj.docstring.parsed:
            if section.kind.value in ("parameters", "other parameters"):
                for each in section.value:
                    each.annotation = types.get(each.name, each.annotation)
                    if each.name in obj.parameters and not each.name.startswith("*"):
                        each.value = obj.parameters[each.name].default
