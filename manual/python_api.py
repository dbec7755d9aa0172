"""docs/reference/python-api.md: every public name of `zoma`, with its signature, docstring and members."""

import ast
import re
from collections.abc import Iterator

import zoma
from manual import markdown, source
from manual.source import Definition

_INTRODUCTION = """\
These are the public names of the package `zoma`, which stay compatible from one release to the next.
Everything else is internal, including the packages `zoma_node` and `launcher`. For examples, see
docs/guides/python.md.

In the signatures, `Array` is a NumPy array or a torch tensor, whichever the node computes with."""

# The order of the page. A name that is missing here comes last.
_ORDER = ["Experiment", "resume", "Result", "Problem", "Context", "ModuleProblem", "Simplex", "Box", "Ball"]
_ORDER += ["Strategy", "Flow", "Compressor", "ZomaError", "InputError", "RunError", "__version__"]

# A member is public unless its name begins with an underscore. These classes also have members that only
# ZOMA itself uses, so their public ones are listed.
_PUBLIC_MEMBERS = {
    "Problem": [
        *("dim_x", "dim_y", "values", "size", "sample", "start", "constraint_x", "constraint_y"),
        *("metrics", "library", "place", "gradient", "close"),
    ],
    "ModuleProblem": ["module_at", "state_dict", "rows_of"],
    **{name: [] for name in ("Simplex", "Box", "Ball", "ZomaError", "InputError", "RunError")},
}

# Users never make one of these, so how it is made is not shown.
_MADE_BY_ZOMA = {"Context", "Flow", "ZomaError", "InputError", "RunError"}

# Internal names of types, and what a user knows them as.
_TYPES = {
    "Callback": "Callable[[dict], object]",
    "Constraint": "Simplex | Box | Ball",
    "HostArray": "numpy.ndarray",
    "Location": "str | os.PathLike",
    "Loss": "Callable",
    "MetricsFunction": "Callable",
    "Module": "nn.Module",
    "Native": "Any",
    "Stream": "numpy.random.Generator",
}
_WIDEST_SIGNATURE = 80


def page() -> str:
    # ModuleProblem is not in `__all__` because it needs torch. A Flow is what `Strategy.update` is given.
    public = {name: source.find("zoma", name) for name in [*zoma.__all__, "ModuleProblem"]}
    public["Flow"] = source.find("zoma_node.method.strategy", "Flow")
    names = [name for name in dict.fromkeys([*_ORDER, *public]) if name in public]
    blocks = [block for name in names for block in _blocks(public[name])]
    linked = map(markdown.with_links, [_INTRODUCTION, *blocks])
    return markdown.document("Python API", "the docstrings of the public names", linked)


def _blocks(definition: Definition) -> Iterator[str]:
    name = definition.name
    statement = definition.statement
    yield f"## `{name}`"
    if isinstance(statement, ast.FunctionDef):
        yield _signature(f"zoma.{name}", _parameters(statement), statement.returns)
    if isinstance(statement, ast.ClassDef) and name not in _MADE_BY_ZOMA:
        yield _signature(f"class zoma.{name}", _parameters_of_class(definition), returns=None)
    yield definition.docstring
    if isinstance(statement, ast.ClassDef):
        yield from _blocks_of_members(definition)


def _blocks_of_members(class_: Definition) -> Iterator[str]:
    """A table of the attributes, and then each method under a heading."""
    members = source.members(class_)
    names = _PUBLIC_MEMBERS.get(class_.name, [name for name in members if not name.startswith("_")])
    attributes = []
    methods = []
    for member in (members[name] for name in names):
        statement = member.statement
        if isinstance(statement, ast.FunctionDef) and not _is_decorated(statement, "property"):
            methods.append(f"### `{class_.name}.{member.name}`")
            methods.append(_signature(member.name, _parameters(statement), statement.returns))
            methods.append(member.docstring)
        else:
            attributes.append((f"`{member.name}`", _type_of(statement), _meaning_of_attribute(member)))
    if attributes:
        yield markdown.table(("Attribute", "Type", "Meaning"), attributes)
    yield from methods


def _type_of(attribute: ast.stmt) -> str:
    match attribute:
        case ast.AnnAssign(annotation=annotation) | ast.FunctionDef(returns=ast.expr() as annotation):
            return f"`{_annotation(annotation)}`"
    return ""


def _meaning_of_attribute(attribute: Definition) -> str:
    match attribute.statement:
        case ast.AnnAssign(value=ast.Constant(value=default)) if default is not None:
            return f"{attribute.docstring} The default is `{default!r}`."
    return attribute.docstring


def _signature(name: str, parameters: list[str], returns: ast.expr | None) -> str:
    result = f" -> {_annotation(returns)}" if returns else ""
    text = f"{name}({', '.join(parameters)}){result}"
    if len(text) > _WIDEST_SIGNATURE:
        text = "\n".join([f"{name}(", *(f"    {parameter}," for parameter in parameters), f"){result}"])
    return markdown.code_block("python", text)


def _parameters_of_class(class_: Definition) -> list[str]:
    """Those of its `__init__`, or else the fields of a dataclass."""
    members = source.members(class_)
    if "__init__" in members:
        constructor = members["__init__"].statement
        assert isinstance(constructor, ast.FunctionDef)
        return _parameters(constructor)
    assert isinstance(class_.statement, ast.ClassDef)
    if not _is_decorated(class_.statement, "dataclass"):
        return []
    return [
        _parameter(name, member.statement.annotation, member.statement.value)
        for name, member in members.items()
        if isinstance(member.statement, ast.AnnAssign)
    ]


def _parameters(function: ast.FunctionDef) -> list[str]:
    """As they are written between the brackets, without `self`."""
    arguments = function.args
    positional = [*arguments.posonlyargs, *arguments.args]
    # The defaults belong to the last positional parameters.
    defaults = [None] * (len(positional) - len(arguments.defaults)) + [*arguments.defaults]
    written = [
        _parameter(argument.arg, argument.annotation, default)
        for argument, default in zip(positional, defaults, strict=True)
    ]
    if arguments.posonlyargs:
        written.insert(len(arguments.posonlyargs), "/")
    if arguments.vararg:
        written.append(f"*{arguments.vararg.arg}")
    elif arguments.kwonlyargs:
        written.append("*")
    for argument, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True):
        written.append(_parameter(argument.arg, argument.annotation, default))
    if arguments.kwarg:
        written.append(f"**{arguments.kwarg.arg}")
    return [parameter for parameter in written if parameter != "self"]


def _parameter(name: str, annotation: ast.expr | None, default: ast.expr | None) -> str:
    text = f"{name}: {_annotation(annotation)}" if annotation else name
    return f"{text} = {ast.unparse(default)}" if default else text


def _annotation(annotation: ast.expr) -> str:
    # An annotation in quotes refers to a class that is defined later.
    text = str(annotation.value) if isinstance(annotation, ast.Constant) else ast.unparse(annotation)
    return re.sub(r"[\w.]+", lambda name: _TYPES.get(name[0], name[0]), text)


def _is_decorated(statement: ast.FunctionDef | ast.ClassDef, decorator: str) -> bool:
    return any(decorator in ast.unparse(each) for each in statement.decorator_list)
