package script

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/ast"
	"github.com/yuin/gopher-lua/parse"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// Limits on a script's text. The parser and the compiler can't be interrupted,
// and their cost grows faster than their input.
const (
	maxSource     = 64 << 10
	maxDepth      = 200
	maxConstants  = 4096 // the compiler searches them one by one
	maxFunctions  = 500  // the compiler takes 12 KiB for each
	maxIdentifier = 255  // a global's name is hashed on each use
	maxUpvalues   = 60   // as in Lua 5.1
	maxFields     = 8192 // of one table constructor
)

// chunkName starts the position in the error messages that scripts see.
const chunkName = "script"

// A Program is a compiled script.
type Program struct {
	name        string
	proto       *lua.FunctionProto
	namesClient bool     // no global can be read but by its name
	slow        runSlots // this script's share of slowPool
}

// Compile checks a script and prepares it to be run. The source is text in any
// encoding that package textfile reads. Errors give the name and the line.
func Compile(name string, source []byte) (*Program, error) {
	text, err := textfile.Decode(source)
	if err != nil {
		return nil, fmt.Errorf("script %s: %w", name, err)
	}
	proto, failure := compile(text)
	if failure != nil {
		return nil, errors.New(failure.describe(name))
	}
	return &Program{name: name, proto: proto, namesClient: bytes.Contains(text, []byte("client")), slow: make(runSlots, slowRunsPerScript)}, nil
}

func compile(text []byte) (proto *lua.FunctionProto, failed *scriptError) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case *scriptError:
			failed = cause
		default:
			failed = &scriptError{text: fmt.Sprint("the compiler failed: ", cause)}
		}
	}()
	if len(text) > maxSource {
		refuse(0, "it has %d bytes, and the limit is %d KiB", len(text), maxSource>>10)
	}
	if bytes.HasPrefix(text, []byte("#!")) {
		text = append([]byte("--"), text...)
	}
	checkTokens(text)
	checkStrings(text)
	chunk, err := parse.Parse(bytes.NewReader(text), chunkName)
	if err == nil {
		proto, err = lua.Compile(new(rewriter).block(chunk), chunkName)
	}
	if err != nil {
		return nil, syntaxError(err, text)
	}
	finish(proto)
	return proto, nil
}

// refuse ends the compilation.
func refuse(line int, format string, args ...any) {
	panic(&scriptError{line: line, text: fmt.Sprintf(format, args...)})
}

func syntaxError(err error, text []byte) *scriptError {
	if syntax, ok := errors.AsType[*parse.Error](err); ok {
		if syntax.Pos.Line == parse.EOF {
			lastLine := 1 + bytes.Count(bytes.TrimRight(text, "\r\n"), []byte("\n"))
			return &scriptError{line: lastLine, text: syntax.Message + " at the end of the script"}
		}
		if c := syntax.Token; len(c) == 1 && (c[0] < ' ' || c[0] > '~') {
			return &scriptError{line: syntax.Pos.Line, text: fmt.Sprintf("byte %#02x is not printable ASCII, so it may stand only in a string or a comment", c[0])}
		}
		return &scriptError{line: syntax.Pos.Line, text: syntax.Message + " near '" + syntax.Token + "'"}
	}
	if compiler, ok := errors.AsType[*lua.CompileError](err); ok {
		return &scriptError{line: max(compiler.Line, 1), text: compiler.Message}
	}
	return &scriptError{text: err.Error()}
}

// checkTokens applies the limits that must hold before the parser sees the text.
// It leaves what is malformed to the parser.
func checkTokens(text []byte) {
	var (
		scanner   = parse.NewScanner(bytes.NewReader(text), chunkName)
		lexer     parse.Lexer
		depth     nesting
		constants = map[string]bool{}
		functions int
	)
	for {
		token, err := scanner.Scan(&lexer)
		if err != nil || token.Type == parse.EOF {
			return
		}
		switch token.Type {
		case parse.TIdent, parse.TNumber, parse.TString:
			constants[token.Str] = true
		case parse.TFunction:
			functions++
		}
		depth.add(token)
		switch line := token.Pos.Line; {
		case token.Type == parse.TIdent && len(token.Str) > maxIdentifier:
			refuse(line, "a name is longer than %d bytes", maxIdentifier)
		case len(constants) > maxConstants:
			refuse(line, "more than %d different names, numbers and strings", maxConstants)
		case functions > maxFunctions:
			refuse(line, "more than %d functions", maxFunctions)
		}
		checkDepth(token.Pos.Line, depth.now)
	}
}

// checkStrings refuses a string in some code page, whose bytes would be served as they are.
func checkStrings(text []byte) {
	if utf8.Valid(text) {
		return
	}
	scanner := parse.NewScanner(bytes.NewReader(bytes.ToValidUTF8(text, []byte(string(utf8.RuneError)))), chunkName)
	for lexer := new(parse.Lexer); ; {
		token, err := scanner.Scan(lexer)
		if err != nil || token.Type == parse.EOF {
			return
		}
		if token.Type == parse.TString && strings.Contains(token.Str, string(utf8.RuneError)) {
			refuse(token.Pos.Line, "%v", textfile.ErrNotUTF8)
		}
	}
}

func checkDepth(line, depth int) {
	if depth > maxDepth {
		refuse(line, "nested more than %d levels deep", maxDepth)
	}
}

// nesting follows how much the parser has to hold on its stack: open brackets
// and blocks, and the operators that wait for their right side.
type nesting struct {
	now  int
	open []int // the depth just inside each open bracket or block
}

func (n *nesting) add(token ast.Token) {
	switch token.Type {
	case '(', '{', '[', parse.TFunction, parse.TDo, parse.TIf, parse.TRepeat:
		n.now++
		n.open = append(n.open, n.now)
	case ')', '}', ']', parse.TEnd, parse.TUntil:
		if len(n.open) > 0 {
			n.now = n.inside() - 1
			n.open = n.open[:len(n.open)-1]
		}
	case parse.TNot, '#', '-', '^', parse.T2Comma:
		n.now++
	case ',', ';', '=', parse.TThen, parse.TElse, parse.TElseIf, parse.TReturn, parse.TWhile:
		n.now = n.inside()
	}
}

func (n *nesting) inside() int {
	if len(n.open) == 0 {
		return 0
	}
	return n.open[len(n.open)-1]
}

// finish checks and adjusts a compiled function and those within it.
func finish(proto *lua.FunctionProto) {
	if len(proto.DbgUpvalues) > maxUpvalues {
		refuse(proto.LineDefined, "a function uses more than %d outer variables", maxUpvalues)
	}
	// Lua 5.0's "arg" would be a table that the budget knows nothing of.
	proto.IsVarArg &^= lua.VarArgNeedsArg
	for _, inner := range proto.FunctionPrototypes {
		finish(inner)
	}
}

// A scriptError is why a script was refused or its run failed.
type scriptError struct {
	line    int // 0 if no line is to blame
	text    string
	overrun bool // a larger budget might have been enough
}

const maxErrorText = 200

// describe gives one short printable line, whatever the script put in the text.
func (e *scriptError) describe(script string) string {
	text := e.text
	if len(text) > maxErrorText {
		text = text[:maxErrorText] + "..."
	}
	text = strings.Map(func(r rune) rune {
		if !strconv.IsPrint(r) {
			return ' '
		}
		return r
	}, text)
	if e.line == 0 {
		return fmt.Sprintf("script %s: %s", script, text)
	}
	return fmt.Sprintf("script %s line %d: %s", script, e.line, text)
}
