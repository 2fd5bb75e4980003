"""Rewrites a function's branches so that `branches` can trace each on the spot.

Taking every path through a loop of n `if`s would need 2ⁿ traces. So this source

    if test: first                      fork = Fork(test, locals(), names)
    else: second                        if fork.takes_first: first
                            becomes     if fork.is_traced: names = fork.switch(locals())
                                        if fork.takes_second: second
                                        if fork.is_traced: names = fork.join(locals())

An `if` whose effects could not be taken back is left as it is.
"""

import ast
import copy
import functools
import linecache
import types
from collections.abc import Sequence
from typing import Any

HELPERS = "__parlss__"  # the name of `branches` among the builtins of the model's private copy
_MARK = "__parlss_lambda__"
_RESULT = "__parlss_result__"
_TEMPLATE = """
{fork} = __parlss__.Fork(None, locals(), {names!r})
if {fork}.takes_first: pass
if {fork}.is_traced: [{targets}] = {fork}.switch(locals())
if {fork}.takes_second: pass
if {fork}.is_traced: [{targets}] = {fork}.join(locals())
"""


def rewritten(function: types.FunctionType) -> types.CodeType:
    """Give a function's rewritten code, or its own if its source cannot be found."""
    code = function.__code__
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    return _rewritten(source, code.co_filename).get(code, code)


@functools.lru_cache(maxsize=16)
def _rewritten(source: str, file: str) -> dict[types.CodeType, types.CodeType]:
    """Map each code object of the source to its rewritten form.

    If the file has changed since a function was loaded, that function's code is not among the keys.
    """
    try:
        tree = ast.parse(source)
        before = _functions(compile(tree, file, "exec", dont_inherit=True))
        tree = ast.fix_missing_locations(_Rewriter().visit(tree))
        after = _functions(compile(tree, file, "exec", dont_inherit=True))
    except SyntaxError:
        return {}
    return {
        old: new
        for key in before.keys() & after.keys()
        if len(before[key]) == len(after[key])
        for old, new in zip(before[key], after[key], strict=True)
        if old.co_freevars == new.co_freevars
    }


def _functions(code: types.CodeType) -> dict[tuple[str, int], list[types.CodeType]]:
    found: dict[tuple[str, int], list[types.CodeType]] = {}
    pending = [code]
    for each in pending:
        pending += [x for x in each.co_consts if isinstance(x, types.CodeType)]
        if _MARK not in each.co_varnames:
            found.setdefault((each.co_name, each.co_firstlineno), []).append(each)
    return found


def _call(helper: str, *arguments: ast.expr) -> ast.expr:
    function = ast.Attribute(ast.Name(HELPERS, ast.Load()), helper, ast.Load())
    return ast.Call(function, list(arguments), [])


def _later(body: ast.expr) -> ast.expr:
    function: Any = ast.parse(f"lambda {_MARK}=0: 0", mode="eval").body
    function.body = body
    return function


def _is_append(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "append"


def _can_be_taken_back(statements: Sequence[ast.stmt]) -> bool:
    simple = (ast.Assign, ast.AugAssign, ast.AnnAssign, ast.If, ast.For, ast.Pass)
    for node in (node for statement in statements for node in ast.walk(statement)):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            return False
        is_append = isinstance(node, ast.Expr) and _is_append(node.value)
        if isinstance(node, ast.stmt) and not isinstance(node, simple) and not is_append:
            return False
    return True


def _with_one_return(body: list[ast.stmt]) -> list[ast.stmt] | None:
    """Turn each `return` into an assignment, by moving what follows an `if` into both ways."""
    for i, statement in enumerate(body):
        if isinstance(statement, ast.Return):
            value = statement.value or ast.Constant(None)
            assignment = ast.Assign([ast.Name(_RESULT, ast.Store())], value)
            return [*body[:i], ast.copy_location(assignment, statement)]
        if any(isinstance(node, ast.Return) for node in ast.walk(statement)):
            if not isinstance(statement, ast.If):
                return None
            first = _with_one_return(statement.body + copy.deepcopy(body[i + 1 :]))
            second = _with_one_return(statement.orelse + body[i + 1 :])
            if not first or not second:
                return None
            return [*body[:i], ast.copy_location(ast.If(statement.test, first, second), statement)]
    return None


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self._depth = 0  # how many `if`s around this point are being rewritten
        self._shared: set[str] | None = None  # the function's global and nonlocal names

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        outer = self._shared
        declarations = (x for x in ast.walk(node) if isinstance(x, ast.Global | ast.Nonlocal))
        self._shared = {name for declaration in declarations for name in declaration.names}
        if body := _with_one_return(node.body):
            node.body = [*body, ast.Return(ast.Name(_RESULT, ast.Load()))]
        self.generic_visit(node)
        self._shared = outer
        return node

    def visit_If(self, node: ast.If) -> Any:
        stored = (x for x in ast.walk(node) if isinstance(x, ast.Name))
        names = sorted({x.id for x in stored if isinstance(x.ctx, ast.Store)})
        if self._shared is None or self._shared & {*names} or not _can_be_taken_back([node]):
            return self.generic_visit(node)
        self._depth += 1
        self.generic_visit(node)
        self._depth -= 1
        fork = f"__parlss_fork_{self._depth}__"
        text = _TEMPLATE.format(fork=fork, names=names, targets=", ".join(names))
        statements: list[Any] = ast.parse(text).body
        for each in (x for statement in statements for x in ast.walk(statement)):
            ast.copy_location(each, node)
        statements[0].value.args[0] = node.test
        statements[1].body = node.body
        statements[3].body = node.orelse or statements[3].body
        return statements

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if self._depth and isinstance(node.ctx, ast.Store):
            node.value = _call("Recording", node.value)
        return node

    def visit_Call(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        if self._depth and _is_append(node):
            node.func.value = _call("Recording", node.func.value)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> Any:
        self.generic_visit(node)
        if not self._depth or not isinstance(node.target, ast.Name):
            return node
        return [ast.Expr(_call("before_update", ast.Name(node.target.id, ast.Load()))), node]

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        return _call("choose", node.test, _later(node.body), _later(node.orelse))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        helper = "both" if isinstance(node.op, ast.And) else "either"
        return functools.reduce(lambda a, b: _call(helper, a, _later(b)), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _call("negated", node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) == 1:
            return self.generic_visit(node)
        lefts = copy.deepcopy([node.left, *node.comparators])
        links = zip(lefts, node.ops, node.comparators, strict=False)
        parts: list[ast.expr] = [ast.Compare(a, [op], [b]) for a, op, b in links]
        return self.visit_BoolOp(ast.BoolOp(ast.And(), parts))
