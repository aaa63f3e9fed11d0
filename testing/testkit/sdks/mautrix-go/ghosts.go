package main

import (
	"context"
	"fmt"
	"net/http"
	"os"

	"github.com/rs/zerolog"
	"go.mau.fi/util/exerrors"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/appservice"
	"maunium.net/go/mautrix/crypto"
	"maunium.net/go/mautrix/event"
	"maunium.net/go/mautrix/id"
)

type ghostMachine struct {
	*crypto.OlmMachine
	turns
}

// serveGhosts gives each ghost an Olm machine, and each machine the counts that the SDK lets through.
func serveGhosts(ctx context.Context, service *appservice.AppService) {
	quiet := zerolog.Nop()
	service.HTTPClient.Transport = movable{}
	machines := make(map[id.UserID]*ghostMachine, *ghosts)
	for number := range *ghosts {
		ghost := id.NewUserID(fmt.Sprint("_bridge_", number), service.HomeserverDomain)
		client := service.NewMautrixClient(ghost)
		if *register {
			exerrors.PanicIfNotNil(service.Intent(ghost).EnsureRegistered(ctx))
			exerrors.PanicIfNotNil(client.CreateDeviceMSC4190(ctx, id.DeviceID(*device), "ghost"))
		}
		client.DeviceID, client.SetAppServiceDeviceID, client.Log = id.DeviceID(*device), true, quiet
		state := service.StateStore.(crypto.StateStore)
		machine := crypto.NewOlmMachine(client, &quiet, keepingStore{crypto.NewMemoryStore(nil)}, state)
		machine.SessionReceived = func(_ context.Context, _ id.RoomID, session id.SessionID, _ uint32) {
			fmt.Println("room key", session)
		}
		exerrors.PanicIfNotNil(machine.Load(ctx))
		exerrors.PanicIfNotNil(machine.ShareKeys(ctx, 0))
		machines[ghost] = &ghostMachine{OlmMachine: machine}
	}
	processor := appservice.NewEventProcessor(service)
	processor.OnOTK(func(ctx context.Context, count *mautrix.OTKCount) {
		if machine := machines[count.UserID]; machine != nil {
			machine.take(func() { machine.HandleOTKCounts(ctx, count) })
		}
	})
	processor.On(event.ToDeviceEncrypted, func(ctx context.Context, message *event.Event) {
		machine := machines[message.ToUserID]
		machine.take(func() { machine.HandleToDeviceEvent(ctx, message) })
	})
	processor.Start(ctx)
	fmt.Println("ready")
	<-ctx.Done()
}

// movable sends requests to the address in a file, if there is one. It stands in for a restart with
// another homeserver address, which the ghosts' memory stores wouldn't survive.
type movable struct{}

func (movable) RoundTrip(request *http.Request) (*http.Response, error) {
	if address, err := os.ReadFile("homeserver-address"); err == nil {
		request = request.Clone(request.Context())
		request.URL.Host = string(address)
	}
	return http.DefaultTransport.RoundTrip(request)
}
