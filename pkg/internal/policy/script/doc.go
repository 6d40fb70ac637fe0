// Package script answers questions with Lua scripts.
//
// A Program is one compiled script; an Engine gives each of its subdomains a
// Program and keeps it current. Both are safe for concurrent use, and nothing
// that a script does outlives its run.
//
// gopher-lua parses, compiles and executes the scripts, but it can bound neither
// their time nor their memory, so none of its libraries is opened and none of its
// tables is handed out. Compile rewrites each operation whose cost depends on its
// operands into a call (rewrite.go, operators.go), and those calls, the tables and
// the built-in functions all draw on the run's budget before they work (budget.go).
package script
