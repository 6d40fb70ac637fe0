package script

import (
	"cmp"
	"context"
	"net/netip"

	lua "github.com/yuin/gopher-lua"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An Asker is what a script may learn of who has asked.
type Asker struct {
	View   string
	Client netip.Addr // the zero value for none

	// Shared says that other clients wait for the run too. It then can't have a client.
	Shared bool

	readClient bool
}

type askerKey struct{}

// WithAsker returns the context for one run on behalf of asker.
func WithAsker(ctx context.Context, asker Asker) context.Context {
	return context.WithValue(ctx, askerKey{}, &asker)
}

func askerIn(ctx context.Context) *Asker {
	if asker, ok := ctx.Value(askerKey{}).(*Asker); ok {
		return asker
	}
	return new(Asker)
}

// readAsker is the last resort for a global variable, so that a run shows whether it has read the client.
func readAsker(state *lua.LState) int {
	asker, value := askerIn(state.Context()), lua.LNil
	switch state.Get(2) {
	case lua.LString("view"):
		value = lua.LString(cmp.Or(asker.View, "default"))
	case lua.LString("client"):
		if asker.readClient = true; asker.Client.IsValid() && !asker.Shared {
			value = lua.LString(asker.Client.String())
		}
	}
	state.Push(value)
	return 1
}

// MayReadClient is false if no run for name can read its client, so that clients can share one.
func (e *Engine) MayReadClient(name wire.Name) bool {
	for subdomain := range name.Ancestors() {
		if s := e.scripts[subdomain]; s != nil {
			program := s.program.Load()
			return program == nil || program.namesClient
		}
	}
	return false
}
