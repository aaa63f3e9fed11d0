package main

import (
	"context"
	"sync"

	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/appservice"
	"maunium.net/go/mautrix/event"
)

// turns keeps a machine's handlers apart. The SDK has no lock on an account's one-time keys, so to
// make some while a message spends one can lose a key, or upload an empty one.
type turns struct{ sync.Mutex }

func (t *turns) take(handle func()) {
	t.Lock()
	defer t.Unlock()
	handle()
}

// takingTurns is a processor for one machine.
type takingTurns struct {
	*appservice.EventProcessor
	turns
}

func (p *takingTurns) On(kind event.Type, handler appservice.EventHandler) {
	p.EventProcessor.On(kind, func(ctx context.Context, message *event.Event) {
		p.take(func() { handler(ctx, message) })
	})
}

func (p *takingTurns) OnOTK(handler appservice.OTKHandler) {
	p.EventProcessor.OnOTK(func(ctx context.Context, count *mautrix.OTKCount) {
		p.take(func() { handler(ctx, count) })
	})
}
