package script

import (
	"slices"
	"strconv"

	"github.com/yuin/gopher-lua/ast"
)

// A rewriter turns the operations of a syntax tree whose cost depends on their
// operands into calls of the functions in operators.go, and bounds its depth.
//
// gopher-lua's own limit, a context, is checked only between instructions. Under
// one of 50 ms, v1.1.2 spends over 2 GiB and many seconds on "t[60000000] = 1".
type rewriter struct {
	depth     int
	functions int // that enclose the current node
}

const (
	// maxOperands keeps one call of opConcat well within a function's registers.
	maxOperands = 32
	// A comparison with a constant up to this long costs no more than an instruction.
	shortString = 256
)

func (r *rewriter) block(stmts []ast.Stmt) []ast.Stmt {
	rewritten := make([]ast.Stmt, 0, len(stmts))
	for _, stmt := range stmts {
		if _, returns := stmt.(*ast.ReturnStmt); returns && r.functions == 0 {
			rewritten = append(rewritten, callStmt(stmt, opReturning))
		}
		if local, ok := stmt.(*ast.LocalAssignStmt); ok && isLocalFunction(local) {
			// The compiler lets the function see its own name only if it stands bare.
			r.function(local.Exprs[0].(*ast.FunctionExpr))
			rewritten = append(rewritten, local, callStmt(local, opClosure, variable(local, local.Names[0])))
			continue
		}
		rewritten = append(rewritten, r.stmt(stmt))
	}
	return rewritten
}

// isLocalFunction tells "local function f" from "local f = function": the parser
// gives a last line to the first alone.
func isLocalFunction(stmt *ast.LocalAssignStmt) bool { return stmt.LastLine() != 0 }

func (r *rewriter) stmt(stmt ast.Stmt) ast.Stmt {
	switch s := stmt.(type) {
	case *ast.AssignStmt:
		return r.assign(s)
	case *ast.FuncDefStmt:
		return r.assign(definition(s))
	case *ast.LocalAssignStmt:
		r.exprs(s.Exprs)
	case *ast.FuncCallStmt:
		s.Expr = r.expr(s.Expr)
	case *ast.DoBlockStmt:
		s.Stmts = r.block(s.Stmts)
	case *ast.WhileStmt:
		s.Condition, s.Stmts = r.expr(s.Condition), r.block(s.Stmts)
	case *ast.RepeatStmt:
		s.Condition, s.Stmts = r.expr(s.Condition), r.block(s.Stmts)
	case *ast.IfStmt:
		s.Condition, s.Then, s.Else = r.expr(s.Condition), r.block(s.Then), r.block(s.Else)
	case *ast.NumberForStmt:
		s.Init, s.Limit, s.Step, s.Stmts = r.bound(s.Init), r.bound(s.Limit), r.bound(s.Step), r.block(s.Stmts)
	case *ast.GenericForStmt:
		r.exprs(s.Exprs)
		s.Stmts = r.block(s.Stmts)
	case *ast.ReturnStmt:
		r.exprs(s.Exprs)
		if last := len(s.Exprs) - 1; last > 0 && isMultiple(s.Exprs[last]) {
			s.Exprs[last] = call(s, opSpread, s.Exprs[last])
		}
	}
	return stmt
}

// definition spells "function a:b() end" as "a.b = function(self) end".
func definition(s *ast.FuncDefStmt) *ast.AssignStmt {
	target := s.Name.Func
	if target == nil {
		target = at(s, &ast.AttrGetExpr{Object: s.Name.Receiver, Key: at(s, &ast.StringExpr{Value: s.Name.Method})})
		s.Func.ParList.Names = slices.Insert(s.Func.ParList.Names, 0, "self")
	}
	return at(s, &ast.AssignStmt{Lhs: []ast.Expr{target}, Rhs: []ast.Expr{s.Func}})
}

// assign evaluates everything into new locals before it stores anything. Left to
// itself the compiler stores early, which breaks "a, b = b, a".
func (r *rewriter) assign(s *ast.AssignStmt) ast.Stmt {
	r.exprs(s.Lhs)
	r.exprs(s.Rhs)
	if len(s.Lhs) == 1 && len(s.Rhs) == 1 {
		if _, simple := s.Rhs[0].(*ast.ArithmeticOpExpr); simple {
			return s
		}
	}
	var (
		held   = at(s, &ast.LocalAssignStmt{})
		stores []ast.Stmt
	)
	hold := func() ast.Expr {
		name := "(" + strconv.Itoa(len(held.Names)) + ")"
		held.Names = append(held.Names, name)
		return variable(s, name)
	}
	for _, target := range s.Lhs {
		if field, ok := target.(*ast.AttrGetExpr); ok {
			held.Exprs = append(held.Exprs, field.Object, field.Key)
			field.Object, field.Key = hold(), hold()
		}
	}
	held.Exprs = append(held.Exprs, s.Rhs...)
	for _, target := range s.Lhs {
		stores = append(stores, at(s, &ast.AssignStmt{Lhs: []ast.Expr{target}, Rhs: []ast.Expr{hold()}}))
	}
	stores = append(stores, held)
	slices.Reverse(stores) // Lua stores from right to left
	return at(s, &ast.DoBlockStmt{Stmts: stores})
}

// bound lets a numeric for loop take digits in a string, as Lua does.
func (r *rewriter) bound(expr ast.Expr) ast.Expr {
	expr = r.expr(expr)
	if expr == nil || isCheap(expr) {
		if _, text := expr.(*ast.StringExpr); !text {
			return expr
		}
	}
	return call(expr, opBound, expr)
}

func (r *rewriter) exprs(exprs []ast.Expr) {
	for i, expr := range exprs {
		exprs[i] = r.expr(expr)
	}
}

func (r *rewriter) expr(expr ast.Expr) ast.Expr {
	if expr == nil {
		return nil
	}
	r.depth++
	defer func() { r.depth-- }()
	checkDepth(expr.Line(), r.depth)

	switch e := expr.(type) {
	case *ast.NumberExpr:
		e.Value = decimal(e)
	case *ast.Comma3Expr:
		if !e.AdjustRet {
			return call(e, opSpread, e)
		}
	case *ast.AttrGetExpr:
		e.Object, e.Key = r.expr(e.Object), r.expr(e.Key)
	case *ast.FuncCallExpr:
		e.Func, e.Receiver = r.expr(e.Func), r.expr(e.Receiver)
		r.exprs(e.Args)
	case *ast.LogicalOpExpr:
		e.Lhs, e.Rhs = r.expr(e.Lhs), r.expr(e.Rhs)
	case *ast.ArithmeticOpExpr:
		e.Lhs, e.Rhs = r.expr(e.Lhs), r.expr(e.Rhs)
	case *ast.RelationalOpExpr:
		if e.Lhs, e.Rhs = r.expr(e.Lhs), r.expr(e.Rhs); !isCheap(e.Lhs) && !isCheap(e.Rhs) {
			e.Rhs = single(call(e, opCompared, single(e.Rhs)))
		}
	case *ast.UnaryMinusOpExpr:
		e.Expr = r.expr(e.Expr)
	case *ast.UnaryNotOpExpr:
		e.Expr = r.expr(e.Expr)
	case *ast.UnaryLenOpExpr:
		e.Expr = r.expr(e.Expr)
	case *ast.StringConcatOpExpr:
		return r.concat(e)
	case *ast.TableExpr:
		return r.table(e)
	case *ast.FunctionExpr:
		r.function(e)
		return single(call(e, opClosure, e))
	}
	return expr
}

// decimal respells a number, since the compiler would read 010 as octal.
func decimal(e *ast.NumberExpr) string {
	value, ok := parseNumber(e.Value)
	if !ok {
		refuse(e.Line(), "malformed number near '%s'", e.Value)
	}
	return strconv.FormatFloat(value, 'g', -1, 64)
}

func (r *rewriter) function(e *ast.FunctionExpr) {
	r.functions++
	e.Stmts = r.block(e.Stmts)
	r.functions--
}

// concat makes one call of a whole chain, which so is copied once.
func (r *rewriter) concat(e *ast.StringConcatOpExpr) ast.Expr {
	operands := []ast.Expr{e.Lhs, e.Rhs}
	for len(operands) < maxOperands {
		rest, ok := operands[len(operands)-1].(*ast.StringConcatOpExpr)
		if !ok {
			break
		}
		operands = append(operands[:len(operands)-1], rest.Lhs, rest.Rhs)
	}
	r.exprs(operands)
	single(operands[len(operands)-1])
	return single(call(e, opConcat, operands...))
}

// table turns {a, k = v, f()} into opTable("ik", {a, "k", v}, f()). The inner
// constructor is a plain list, whose size is known here.
func (r *rewriter) table(e *ast.TableExpr) ast.Expr {
	if len(e.Fields) > maxFields {
		refuse(e.Line(), "a table lists more than %d fields", maxFields)
	}
	var (
		shape []byte
		list  = at(e, &ast.TableExpr{})
		rest  []ast.Expr
	)
	for i, field := range e.Fields {
		key, value := r.expr(field.Key), r.expr(field.Value)
		switch {
		case key != nil:
			shape = append(shape, keyedField)
			list.Fields = append(list.Fields, &ast.Field{Value: key}, &ast.Field{Value: single(value)})
		case i == len(e.Fields)-1 && isMultiple(value):
			rest = append(rest, value)
		default:
			shape = append(shape, listedField)
			list.Fields = append(list.Fields, &ast.Field{Value: single(value)})
		}
	}
	args := append([]ast.Expr{at(e, &ast.StringExpr{Value: string(shape)}), list}, rest...)
	return single(call(e, opTable, args...))
}

// isCheap reports whether expr can't be a long string.
func isCheap(expr ast.Expr) bool {
	switch e := expr.(type) {
	case *ast.StringExpr:
		return len(e.Value) <= shortString
	case ast.ConstExpr, *ast.ArithmeticOpExpr, *ast.UnaryMinusOpExpr, *ast.UnaryLenOpExpr:
		return true
	}
	return false
}

// isMultiple reports whether a rewritten expression may have any number of values.
func isMultiple(expr ast.Expr) bool {
	call, ok := expr.(*ast.FuncCallExpr)
	return ok && !call.AdjustRet
}

// single cuts a rewritten expression to one value, as parentheses do.
func single(expr ast.Expr) ast.Expr {
	if call, ok := expr.(*ast.FuncCallExpr); ok {
		call.AdjustRet = true
	}
	return expr
}

func call(where ast.PositionHolder, operator string, args ...ast.Expr) ast.Expr {
	return at(where, &ast.FuncCallExpr{Func: variable(where, operator), Args: args})
}

func callStmt(where ast.PositionHolder, operator string, args ...ast.Expr) ast.Stmt {
	return at(where, &ast.FuncCallStmt{Expr: call(where, operator, args...)})
}

func variable(where ast.PositionHolder, name string) ast.Expr {
	return at(where, &ast.IdentExpr{Value: name})
}

// at gives a new node the line of an old one.
func at[Node ast.PositionHolder](where ast.PositionHolder, node Node) Node {
	node.SetLine(where.Line())
	node.SetLastLine(max(where.Line(), where.LastLine()))
	return node
}
